"""Pictures of the result: the preview and the demo."""
