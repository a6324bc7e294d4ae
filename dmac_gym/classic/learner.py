"""One side's Stable-Baselines3 model, its environment, and its pool of opponents."""

from collections.abc import Callable, Sequence
from typing import Any

import networkx as nx
import numpy as np
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback, CallbackList
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecNormalize

from dmac_gym.classic.export import export
from dmac_gym.classic.policy import Weights
from dmac_gym.classic.vec_env import TrainingVecEnv
from dmac_gym.game.protocol import Side
from dmac_gym.learning.options import TrainingOptions
from dmac_gym.networks import Network
from dmac_gym.policies.sources import disturbance_source, policy_source

# A shared policy's critic cannot see the levels' scale, so a high GAE λ makes PPO lean on real rewards.
DISCOUNT, GAE_LAMBDA = 0.96, 0.97
SHARED_AGENTS = 500  # the least number of nodes that step together
WHOLE_COPIES = 16


class Learner:
    takes_callbacks = True

    def __init__(self, side: Side, network: Network, options: TrainingOptions, seed: int) -> None:
        self.side, self.options = side, options.filled()
        self.pool: list[Any] = [
            disturbance_source(source, network) if side == "controller" else policy_source(source)
            for source in options.opponents(side)
        ]
        shared = options.view == "shared"
        copies = -(-SHARED_AGENTS // network.n_nodes) if shared else WHOLE_COPIES
        rules = options.rules.record()
        self.env = TrainingVecEnv(network, side=side, view=options.view, copies=copies, **rules)
        for opponent in self.pool[::-1]:  # an opponent that does not fit fails now, not mid-run
            self.env.set_opponent(opponent)
        # The shared view's inputs are of unit size already, on any network.
        self.normaliser = VecNormalize(self.env, norm_obs=not shared, gamma=DISCOUNT)
        self.model = _make_model(self.normaliser, self.options, seed)
        self.logger = Logger(None, [])
        self._rng = np.random.default_rng(seed)

    @staticmethod
    def check(options: TrainingOptions) -> None:
        pass

    @staticmethod
    def usual_network(options: TrainingOptions) -> nx.Graph | str:
        return practice_graph() if (options.role, options.view) == ("controller", "shared") else "tree:31"

    @property
    def steps(self) -> int:
        return self.model.num_timesteps

    def learn(
        self, steps: int, done: float, advance: Callable[[], None], callbacks: Sequence[BaseCallback] = ()
    ) -> bool:
        """Train for at least `steps` samples, and say whether the callbacks let it go on.

        The learning rate falls with `done`, the share of the run that is finished.
        """
        assert self.options.learning_rate is not None
        rate = self.options.learning_rate * max(1 - done, 0.05)
        self.model.lr_schedule = lambda _: rate
        self.model.set_logger(self.logger)
        each_step = _EachStep(self, advance, list(callbacks))
        self.model.learn(steps, each_step, reset_num_timesteps=False)
        return each_step.goes_on

    def draw_opponent(self) -> None:
        if len(self.pool) > 1:
            self.env.set_opponent(self.pool[self._rng.integers(len(self.pool))])

    def weights(self) -> Weights:
        record = {"options": self.options.record(), "seed": self.options.seed, "steps": self.steps}
        return export(self.model, record)

    def state(self) -> dict[str, Any]:
        """Tensors and plain values only, so that loading it runs no code."""
        moments = {
            name: [torch.as_tensor(value) for value in (running.mean, running.var, running.count)]
            for name, running in self._moments().items()
        }
        entropy, parameters = getattr(self.model, "log_ent_coef", None), self.model.get_parameters()
        return {"steps": self.steps, "parameters": parameters, "moments": moments, "entropy": entropy}

    def restore(self, state: dict[str, Any]) -> None:
        self.model.set_parameters(state["parameters"])
        self.model.num_timesteps = state["steps"]
        for name, running in self._moments().items():
            mean, variance, count = state["moments"][name]
            running.mean, running.var, running.count = mean.numpy(), variance.numpy(), float(count)
        if isinstance(self.model, SAC) and self.model.log_ent_coef is not None:
            self.model.log_ent_coef.data.copy_(state["entropy"])

    def _moments(self) -> dict[str, Any]:
        held = vars(self.normaliser)
        return {name: held[name] for name in held if name in ("obs_rms", "ret_rms")}


class _EachStep(CallbackList):
    def __init__(self, learner: Learner, advance: Callable[[], None], callbacks: list[BaseCallback]) -> None:
        super().__init__(callbacks)
        self.learner, self.advance, self.goes_on = learner, advance, True

    def _on_step(self) -> bool:
        self.advance()
        if self.locals["dones"][0]:
            self.learner.draw_opponent()
        self.goes_on = bool(super()._on_step())
        return self.goes_on


def practice_graph() -> nx.Graph:
    """A tree, a grid and a denser graph side by side, so that a shared policy meets every usual degree."""
    tree, dense = nx.random_labeled_tree(450, seed=0), nx.random_regular_graph(7, 150, seed=0)
    return nx.disjoint_union_all([tree, nx.grid_2d_graph(20, 20), dense])


def _make_model(env: VecNormalize, options: TrainingOptions, seed: int) -> PPO | SAC:
    shared = options.view == "shared"
    layers = {"net_arch": list(options.layers or ()), "activation_fn": torch.nn.Tanh}
    common: dict[str, Any] = {"gamma": DISCOUNT, "seed": seed, "device": "cpu"}
    if options.algorithm == "sac":
        return SAC(
            "MlpPolicy",
            env,
            buffer_size=max(300_000 if shared else 50_000, 4 * env.num_envs),
            learning_starts=2 * env.num_envs,
            batch_size=512 if shared else 256,
            gradient_steps=4,
            ent_coef="auto_0.01",
            policy_kwargs=layers,
            **common,
        )
    n_steps, minibatches = (50, 10) if shared else (128, 8)
    return PPO(
        "MlpPolicy",
        env,
        n_steps=n_steps,
        batch_size=n_steps * env.num_envs // minibatches,
        n_epochs=4 if shared else 10,
        gae_lambda=GAE_LAMBDA,
        policy_kwargs=layers | {"log_std_init": -1.0 if shared else -1.5},
        **common,
    )
