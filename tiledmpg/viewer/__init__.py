"""The napari plugin. Only napari imports its modules."""
