"""Write the tutorial's data into the current folder: three simulated clinics, and no real patient.

Each clinic gets NAME.csv to train on and NAME-test.csv to score on. The seed is fixed.
"""

import csv
from pathlib import Path

import numpy as np

ROWS = {"north": 900, "south": 600, "west": 400}
MEAN_AGE = {"north": 62, "south": 68, "west": 58}
WARD_ODDS_RATIO = {"cardiac": 1.5, "general": 1.0, "surgical": 0.7}


def patients(clinic, rows, random):
    age = random.normal(MEAN_AGE[clinic], 11, rows).round().astype(int)
    ward = random.choice(list(WARD_ODDS_RATIO), rows, p=[0.3, 0.5, 0.2])
    smoker = random.choice(["no", "yes"], rows, p=[0.7, 0.3])
    glucose = random.lognormal(np.log(6), 0.2, rows).round(1)

    odds = 0.3 * 1.05 ** (age - 62) * 1.4 ** (glucose - 6)
    odds *= np.where(smoker == "yes", 2.0, 1.0)
    odds *= [WARD_ODDS_RATIO[name] for name in ward]
    readmitted = np.where(random.rand(rows) < odds / (1 + odds), "yes", "no")

    if clinic == "west":  # it writes 0 where glucose was not measured
        glucose[random.rand(rows) < 0.25] = 0
    return zip(age, ward, smoker, glucose, readmitted, strict=True)


random = np.random.RandomState(0)  # NumPy keeps this generator's stream the same in every release
for clinic, rows in ROWS.items():
    for name, count in [(f"{clinic}.csv", rows), (f"{clinic}-test.csv", rows // 2)]:
        with Path(name).open("w", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(["age", "ward", "smoker", "glucose", "readmitted"])
            writer.writerows(patients(clinic, count, random))
        print(f"{name}: {count} rows")
