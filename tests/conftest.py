import os

from hypothesis import HealthCheck, settings

os.environ["MPLBACKEND"] = "Agg"

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=int(os.environ.get("EXAMPLES", "40")),
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
