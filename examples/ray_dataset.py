"""Ridge regression on a Ray Dataset. Run it as a Ray job, or on a node of a running cluster."""

import numpy as np
import ray

import rsnag

ray.init("auto")


def visits(batch):
    rng = np.random.default_rng(batch["id"][0])
    dose = rng.uniform(0, 10, len(batch["id"]))
    region = rng.choice(["north", "south"], len(dose))
    cost = 2 * dose + 5 * (region == "south") + rng.normal(size=len(dose))
    return {"dose": dose, "region": region, "cost": cost}


rows = ray.data.range(20_000, override_num_blocks=2).map_batches(visits)  # or read_parquet(path)

model = rsnag.Ridge(backend="ray", workers=2, ray_options={"num_cpus": 1}).fit(rows, "cost")
print(f"dose: {model.coef_[0]:.1f}")

predictions = rows.map_batches(lambda batch: {"predicted": model.predict(batch)})
print(f"rows scored: {predictions.count()}")
