"""Drawing images. The scheduler and the community pipeline import only what `bundle` joins to them."""
