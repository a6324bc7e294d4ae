"""From whatever a user gives, such as a name, a file or a model, to a policy that can play."""
