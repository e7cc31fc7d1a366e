"""Drawing images. The scheduler and the pipeline import only `core.layer`, so that they can be bundled."""
