"""The `tiledmpg` command. Nothing heavy is imported before the arguments are parsed."""
