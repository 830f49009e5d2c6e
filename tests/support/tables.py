"""Made-up sites' tables."""

import numpy as np
import pandas as pd


def site_table(seed=0, rows=60):
    random = np.random.default_rng(seed)
    age, dose = random.integers(20, 80, rows) + 5 * seed, random.uniform(900, 4000, rows).round(2)
    city = random.choice(["Zürich", "São Paulo", "Lima, Peru"], rows)
    risk = (age - 55) / 8 + (city == "Zürich") + random.normal(0, 0.5, rows)
    columns = {"age": age, "dose": dose, "city": city, "smoker": random.random(rows) < 0.4}
    return pd.DataFrame({**columns, "risk": (100 + 10 * risk).round(1), "outcome": np.where(risk > 0.5, "ill", "well")})


def with_private_text(table, site):
    """Adds names on repeat visits, sparse notes and one rare city. Each holds the word "Secret"."""
    rows = np.arange(len(table))
    notes = [f"Secret {site}{row} was told the result" if row % 9 == 0 else None for row in rows]
    city = table.city.mask(rows < 3, f"Secret Village {site}")
    return table.assign(city=city, name=[f"Ann Secret{site}{row // 3}" for row in rows], notes=notes)
