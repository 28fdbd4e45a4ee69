"""The built-in units. An argument that is a number fixes its variable; None leaves it to be estimated."""
