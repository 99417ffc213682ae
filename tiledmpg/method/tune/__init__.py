"""Choose a channel's recipe by trials on its sample."""
