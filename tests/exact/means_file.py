"""The layout of exact_means.json: a line for each observable, with [real, imaginary] pairs if it is complex."""

import json
from pathlib import Path

import numpy as np

PATH = Path(__file__).resolve().parents[1] / "data" / "exact_means.json"


def rounded(number):
    """Nine digits are far finer than the test needs, and few enough to hide the rounding of one machine or another."""
    return float(f"{number:.9g}") or 0


def series_text(values):
    if values.imag.any():
        return json.dumps([[rounded(value.real), rounded(value.imag)] for value in values])
    return json.dumps([rounded(value) for value in values.real])


def to_text(cases):
    def block(case, means):
        lines = ",\n".join(f'  "{name}": {series_text(values)}' for name, values in means.items())
        return f' "{case}": {{\n{lines}\n }}'

    return "{\n" + ",\n".join(block(case, means) for case, means in cases.items()) + "\n}\n"


def from_text(text):
    def series(values):
        return np.array([complex(*value) if isinstance(value, list) else value for value in values])

    return {case: {name: series(values) for name, values in means.items()} for case, means in json.loads(text).items()}
