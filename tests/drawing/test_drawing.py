import gc
import subprocess
import sys
import weakref

import gymnasium as gym
import matplotlib
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pytest
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from PIL import Image, ImageSequence
from scipy.spatial import KDTree

from dmac_gym import Network, load_network
from dmac_gym._support.checks import Notice
from dmac_gym.drawing import FRAMES_PER_SECOND
from dmac_gym.drawing.gif import write_gif
from dmac_gym.drawing.layout import positions
from dmac_gym.drawing.scene import ARROW, INK, LEVELS
from dmac_gym.drawing.viewer import Viewer


def network_of(edges, n_nodes=None, **options):
    return Network(edges, [[0.5]] * (n_nodes or np.max(edges) + 1), b=0.001, **options)


def pair(edges=((0, 1),), **options):
    return Viewer(network_of(edges, positions=[(0, 0), (1, 0)], **options))


def draw(viewer, x=(0, 0), u=(0,), wrong=(False, False), title=""):
    return viewer.frame(np.array(x, float), np.array(u, float), np.array(wrong), title)


def random_frame(viewer, network, seed=0):
    rng = np.random.default_rng(seed)
    x, u = rng.normal(size=network.n_nodes), rng.normal(size=network.n_edges)
    return viewer.frame(x, u, rng.random(network.n_nodes) < 0.2, f"seed {seed}")


def around(frame, point, reach=0):
    row, column = int(len(frame) - point.imag), int(point.real)
    return frame[row - reach : row + reach + 1, column - reach : column + reach + 1]


def at_node(viewer, frame, node, reach=0):
    return around(frame, viewer._scene.geometry.nodes[node], reach)


def has(pixels, colour):
    return np.abs(pixels - 255 * np.array(to_rgb(colour))).max(axis=-1) <= 1


def test_frames_are_fresh_and_of_one_size_that_suits_video():
    viewer = pair()
    first = draw(viewer, x=(1, -1))
    kept = first.copy()
    second = draw(viewer, title="a very long title " * 20)
    assert first.dtype == np.uint8 and first.flags.c_contiguous and first.flags.owndata
    assert first.shape == second.shape and np.mod(first.shape, 16).tolist() == [0, 0, 3]
    assert np.array_equal(first, kept) and not np.array_equal(first, second)


@pytest.mark.parametrize("size", [1e-9, 1, 1e38])
def test_a_level_has_its_colour_at_its_node(size):
    viewer = pair()
    frame = draw(viewer, x=(size, -size), u=(size,))
    (red, _, not_blue), (not_red, _, blue) = (at_node(viewer, frame, node)[0, 0] for node in (0, 1))
    assert red > not_blue and blue > not_red
    assert has(at_node(viewer, frame, 0), LEVELS(1.0)) and has(at_node(viewer, frame, 1), LEVELS(0.0))


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("other", [0, 5e-324, 1.7e308, np.inf, np.nan])
def test_zero_is_neutral_beside_any_value(other):
    viewer = pair()
    assert has(at_node(viewer, draw(viewer, x=(0, other), u=(other,)), 0), LEVELS(0.5))


def test_an_environment_marks_the_nodes_whose_estimate_is_not_the_truth(monkeypatch):
    marked = []
    monkeypatch.setattr(Viewer, "frame", lambda self, x, u, wrong, title: marked.append(wrong.tolist()))
    network = Network([[0, 1], [1, 2]], [[0.3, 0.8]] * 3)
    env = gym.make("dmac_gym/BufferNetwork-v0", network=network, disturbance="none", render_mode="rgb_array")
    env.reset(seed=0, options={"a": [0.3, 0.8, 0.8], "x0": [1, 1, 0]})
    env.render()  # with no data, each takes its first candidate
    env.step(np.zeros(2))
    env.render()  # the node at rest has learnt nothing
    assert marked == [[False, True, True], [False, False, True]]


def test_only_wrong_nodes_are_marked():
    viewer = pair()
    for wrong in [(True, False), (False, True), (False, False)]:
        frame = draw(viewer, wrong=wrong)
        assert tuple(has(at_node(viewer, frame, node, 32), INK).any() for node in (0, 1)) == wrong


def arrow_profile(viewer, flow):
    """The arrow's thickness, from left to right."""
    frame = draw(viewer, u=(flow,))
    thickness = has(around(frame, viewer._scene.geometry.middles[0], 50), ARROW).sum(axis=0)
    return thickness[thickness > 0]


@pytest.mark.parametrize(
    ("edge", "flow", "rightward"), [((0, 1), 1, True), ((0, 1), -1, False), ((1, 0), 1, False)]
)
def test_the_arrow_points_along_the_flow(edge, flow, rightward):
    thickness = arrow_profile(pair([edge]), flow)
    assert (thickness[-3] < thickness[2]) == rightward


def test_the_arrow_grows_with_the_flow():
    viewer = pair()
    full, quarter, none = (arrow_profile(viewer, flow).sum() for flow in (1, 0.25, 0))
    assert quarter / full == pytest.approx(0.25, abs=0.06) and none == 0


def test_parallel_edges_each_show_an_arrow():
    viewer = pair([(0, 1), (1, 0), (0, 1)])
    arrows = np.array([has(draw(viewer, u=u)[:, 200:600], ARROW) for u in np.eye(3)])
    assert arrows.any(axis=(1, 2)).all() and arrows.sum(axis=0).max() == 1


def test_scales_only_grow_in_round_steps_until_rescaled():
    viewer = pair()
    state = {"x": (0.85, 0), "u": (0.85,)}
    before = draw(viewer, **state)
    draw(viewer, x=(0.99, 0), u=(-1,))
    assert np.array_equal(draw(viewer, **state), before)
    draw(viewer, x=(0, -3), u=(12,))
    grown = draw(viewer, **state)
    assert not np.array_equal(grown, before)
    viewer.rescale()
    assert np.array_equal(draw(viewer, **state), before)
    viewer.rescale(level=3, flow=20)
    assert np.array_equal(draw(viewer, **state), grown)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_labels_and_titles_are_plain_text():
    # As mathematics, the first two would look the same and the last would not parse.
    texts = ["$a$", "${a}$", r"Höör_2 $\oops{$"]
    assert len({draw(pair(labels=[text, "b"])).tobytes() for text in texts}) == 3
    assert len({draw(pair(), title=text).tobytes() for text in texts}) == 3


def test_a_large_network_has_no_labels():
    plain = load_network("ring:100")
    named = network_of(plain.edges, labels=[f"tank {i}" for i in range(100)], positions=plain.positions)
    assert np.array_equal(random_frame(Viewer(plain), plain), random_frame(Viewer(named), named))


def test_the_users_style_does_not_reach_the_frame():
    plain = draw(pair(), title="a")
    with matplotlib.rc_context({"text.usetex": True, "figure.facecolor": "black", "font.family": "serif"}):
        assert np.array_equal(draw(pair(), title="a"), plain)


@pytest.mark.slow
def test_frames_do_not_import_pyplot():
    script = (
        "import sys, dmac_gym.drawing\n"
        "assert 'matplotlib' not in sys.modules\n"
        "from dmac_gym.drawing.viewer import Viewer\n"
        "Viewer(dmac_gym.load_network('path:2')).frame([1, 0], [1], [True, False], '')\n"
        "print('matplotlib.pyplot' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"


@pytest.mark.slow
def test_close_frees_the_figure_and_the_viewer_still_works():
    viewer = pair()
    before = draw(viewer, x=(1, 0))
    figure = weakref.ref(viewer._scene._figure)
    viewer.close()
    viewer.close()
    gc.collect()
    assert figure() is None
    assert np.array_equal(draw(viewer, x=(1, 0)), before)


@pytest.fixture
def headless():
    plt.switch_backend("agg")
    plt.close("all")
    yield
    plt.close("all")


def test_without_a_display_show_gives_one_notice(headless):
    viewer = pair()
    with pytest.warns(Notice, match="no display") as notices:
        for _ in range(3):
            viewer.show(draw(viewer))
    assert len(notices) == 1 and not plt.get_fignums()


@pytest.mark.slow
def test_with_a_display_show_plays_in_one_window(headless, monkeypatch):
    waits = []
    monkeypatch.setattr(FigureCanvasBase, "required_interactive_framework", "pretend")
    monkeypatch.setattr(FigureCanvasBase, "start_event_loop", lambda self, timeout: waits.append(timeout))
    monkeypatch.setattr(Figure, "show", lambda self: None)
    monkeypatch.setattr("dmac_gym.drawing.viewer.monotonic", lambda: 50.0)
    own, viewer = plt.figure(), pair()
    for level in (1, -1):
        frame = draw(viewer, x=(level, 0))
        viewer.show(frame)
    assert plt.gcf() is own and waits[1] == pytest.approx(1 / FRAMES_PER_SECOND)
    _, window = plt.get_fignums()
    assert np.array_equal(plt.figure(window).axes[0].images[0].get_array(), frame)
    viewer.close()
    assert plt.get_fignums() == [own.number]


GRAPHS = {
    "tree": nx.balanced_tree(2, 4),
    "large tree": nx.random_labeled_tree(160, seed=0),
    "path": nx.path_graph(50),
    "cycle": nx.cycle_graph(200),
    "same neighbours": nx.complete_bipartite_graph(2, 6),
    "mesh": nx.convert_node_labels_to_integers(nx.grid_2d_graph(13, 12)),
    "parts": nx.disjoint_union_all([nx.empty_graph(3), *[nx.cycle_graph(3), nx.star_graph(4)] * 3]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", GRAPHS)
def test_a_layout_is_repeatable_with_nodes_apart_and_neighbours_near(name):
    graph = GRAPHS[name]
    rng = np.random.default_rng(0)
    network = network_of(rng.permutation(len(graph))[np.array(graph.edges)], len(graph))
    points = positions(network)
    assert np.array_equal(points, positions(network))
    room = KDTree(points).query(points, k=[2])[0]
    assert room.min() > 0.1 * np.median(room)
    lengths = np.linalg.norm(np.subtract(*points[network.edges.T]), axis=1)
    assert lengths.mean() < 3 * np.median(room)


def test_a_networks_own_positions_are_used_unless_they_are_all_one_spot():
    grid = load_network("grid:3x4")
    assert np.array_equal(positions(grid), grid.positions)
    assert len(np.unique(positions(network_of(grid.edges, positions=np.ones((12, 2)))), axis=0)) == 12


@pytest.mark.slow
def test_a_raised_node_shows_among_ten_thousand():
    network = load_network("grid:100x100")
    viewer = Viewer(network)
    x = np.zeros(network.n_nodes)
    x[1234] = 1
    frame = draw(viewer, x, np.zeros(network.n_edges), x < 0)
    assert has(at_node(viewer, frame, 1234, 1), LEVELS(1.0)).any()
    assert not has(at_node(viewer, frame, 1236, 1), LEVELS(1.0)).any()


@pytest.mark.slow
def test_a_gif_loops_over_the_frames_in_true_colours(tmp_path):
    network = load_network("tree:7")
    viewer = Viewer(network)
    frames = [random_frame(viewer, network, seed) for seed in range(3)]
    write_gif(iter(frames), tmp_path / "run.gif")
    with Image.open(tmp_path / "run.gif") as gif:
        assert (gif.info["loop"], gif.info["duration"]) == (0, 1000 / FRAMES_PER_SECOND)
        read = [np.asarray(image.convert("RGB")) for image in ImageSequence.Iterator(gif)]
    for frame, copy in zip(frames, read, strict=True):
        assert np.abs(frame.astype(int) - copy).mean() < 0.2
        assert (copy[0, 0] == 255).all()
        for node in range(7):
            assert np.array_equal(at_node(viewer, copy, node), at_node(viewer, frame, node))


def test_a_failed_gif_leaves_the_old_file(tmp_path):
    def failing():
        yield np.zeros((16, 16, 3), np.uint8)
        raise RuntimeError("stopped")

    path = tmp_path / "run.gif"
    path.write_text("old")
    with pytest.raises(RuntimeError, match="stopped"):
        write_gif(failing(), path)
    with pytest.raises(ValueError, match="no frames"):
        write_gif([], path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"
