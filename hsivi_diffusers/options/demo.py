"""The options of `hsivi demo`, where they are not those of `hsivi distill`."""

__all__ = ["DEMO", "DEMO_TEACHER"]

DEMO_TEACHER = "hsivi:fashion-mnist"
DEMO = {"teacher": DEMO_TEACHER, "output_dir": "hsivi-demo", "min_steps": 1, "max_minutes": 9.5}
