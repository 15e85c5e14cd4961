"""Load seeded mutations of saved files, under a cap on memory and on processor time.

    python tests/io/fuzz.py SEED COUNT FILE...

Each mutation is printed before it is tried, so the last line names any that kills the process. The
status is 1 if one raised anything but InputError. `test_schema.py` runs this in a subprocess.
"""

import copy
import json
import random
import resource
import shutil
import signal
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from pathlib import Path

import h5netcdf
import h5py
import numpy as np

import bayescount as bc

#: The cap on memory, beyond that in use once the sound files are loaded, and on each load's time.
BYTES, SECONDS = 2 * 10**9, 30
NUMBERS = [0, 1, -1, 2, 0.5, 1.0, 99, 10**6, 2**31, 2**63, -(2**63), 10**400, 1e308, 1e-320]
NUMBERS += [float("nan"), float("inf"), -float("inf")]
TEXTS = ["", " ", "x", "ns/0", "0ns", "2147483648s", "D", "0D", "now", "1e999999999", "NaN", "\0"]
TEXTS += ["\ud800", "2020-13-45", "2020-01-01T00:00:00", "99999999999-01-01T00:00:00", "a" * 10**5]
TEXTS += ["999999999999999999D", "P99999999999999DT0H0M0S", "../../UTC", "%999999999d", "\x1b[2J"]
TAGS = ["timestamp", "date", "timedelta", "period", "interval", "tuple", "decimal", "time"]
KEYS = [*TAGS, "unit", "values", "ordered", "weights", "clusters", "nodes", "attributes", "local"]
DTYPES = ["f8", "f4", "f2", ">f8", "i8", "i1", "u8", "c16", "S3", str]
ATTRIBUTES = ["dtype", "units", "_FillValue", "scale_factor", "coordinates", "_Encoding", "CLASS"]
ATTRIBUTES += ["_Netcdf4Coordinates", "_Netcdf4Dimid", "DIMENSION_LIST", "NAME", "sample_dims"]
ATTRIBUTE_VALUES = ["bool", "timedelta64[ns/0]", "U999999999", "days", "row", "[" * 900, 0, -1, 2.5]
ATTRIBUTE_VALUES += [[1, 7], ["a", "b"], h5py.Empty("f8")]


def places(value, path=()):
    """The path to every part of a JSON value. Of a long list, only a few items."""
    yield path
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(min(len(value), 3)):
            yield from places(value[key], (*path, key))


def part_at(record, path):
    for key in path:
        record = record[key]
    return record


def any_value(rng, record):
    plain = [rng.choice(NUMBERS), rng.choice(TEXTS), None, True, [], {}]
    nested = [plain[: rng.randrange(4)], {rng.choice(TAGS): rng.choice([*plain, plain[1:3]])}]
    other_part = copy.deepcopy(part_at(record, rng.choice(list(places(record)))))
    return rng.choice([*plain, *nested, other_part])


def like(rng, record, old):
    """A value of the same type, which is more likely to get past the schema."""
    if isinstance(old, bool):
        return not old
    if isinstance(old, int | float):
        return rng.choice(NUMBERS)
    if isinstance(old, str):
        parts = [part_at(record, path) for path in places(record)]
        at = rng.randrange(len(old) + 1)
        edited = old[:at] + rng.choice(["", "0", "9" * 9, "-"]) + old[at + 1 :]
        return rng.choice(
            [rng.choice(TEXTS), edited, rng.choice([p for p in parts if type(p) is str])]
        )
    if isinstance(old, list):
        return rng.choice([old[1:], old[::-1], old + old[:1], old * 50, []])
    if isinstance(old, dict):
        return old | {rng.choice(KEYS): any_value(rng, record)}
    return any_value(rng, record)


def mutate_record(rng, file):
    record = json.loads(file.attrs["bayescount_record"])
    *parents, key = path = rng.choice(list(places(record))[1:])
    parent, chance = part_at(record, parents), rng.random()
    if chance < 0.1:
        del parent[key]
        change = "removed"
    else:
        parent[key] = like(rng, record, parent[key]) if chance < 0.7 else any_value(rng, record)
        change = ascii(parent[key])[:200]
    file.attrs["bayescount_record"] = json.dumps(record)
    return f"record {path}: {change}"


def mutate_attribute(rng, file):
    group = file[rng.choice(list(file))]
    member = rng.choice([file, group, *[group[rng.choice(list(group))]] * 4])
    name, value = rng.choice([*ATTRIBUTES, *member.attrs]), rng.choice(ATTRIBUTE_VALUES)
    member.attrs[name] = value
    return f"attribute {member.name} {name}: {str(value)[:30]}"


def mutate_values(rng, file):
    group = file[rng.choice(list(file))]
    array = rng.choice([each for each in group.values() if each.dtype.kind in "iuf"])
    values = np.array(array[()])
    value = rng.choice([0, -1, -2, 100, 2**40, 1e300, np.nan, np.inf])
    with np.errstate(all="ignore"):
        values.reshape(-1)[: rng.choice([1, values.size])] = np.array(value).astype(array.dtype)
    array[()] = values
    return f"values {array.name}: {value}"


def mutate_layout(rng, path):
    """Remove a variable, or put one of another shape or type in its place, as valid netCDF."""
    with h5py.File(path, "r+") as file:
        group = rng.choice(list(file))
        plain = [name for name, array in file[group].items() if not array.is_scale]
        name = rng.choice(plain)
        shape, dtype = list(file[group][name].shape), file[group][name].dtype
        if rng.random() < 0.15:
            target = rng.choice([group, f"{group}/{rng.choice(list(file[group]))}"])
            del file[target]
            return f"removed {target}"
        file[group].move(name, "/old")
        for axis in file["old"].dims:
            for scale in axis.values():
                axis.detach_scale(scale)
        del file["old"]
    if rng.random() < 0.3:
        dtype = rng.choice(DTYPES)
    elif shape and rng.random() < 0.7:
        axis = rng.randrange(len(shape))
        shape[axis] = rng.choice([1, shape[axis] + 1, max(shape[axis] - 1, 1), 10**5, 10**10])
    else:
        shape = rng.choice([shape[1:], [*shape, 2]])
    with h5netcdf.File(path, "r+") as file:
        dimensions = {f"new_{j}": length for j, length in enumerate(shape)}
        file[group].dimensions.update(dimensions)
        dtype = h5py.string_dtype() if dtype is str or dtype == "O" else dtype
        file[group].create_variable(name, tuple(dimensions), dtype)
    return f"layout {group}/{name}: {shape} {dtype}"


def mutate(rng, path):
    how = rng.choices([mutate_record, mutate_attribute, mutate_values, mutate_layout], [6, 1, 1, 2])
    if how == [mutate_layout]:
        return mutate_layout(rng, path)
    with h5py.File(path, "r+") as file:
        return how[0](rng, file)


def outcome_of(path):
    try:
        bc.load(path)
    except bc.InputError as error:
        cause = error
        while cause := cause.__cause__:
            if isinstance(cause, MemoryError):  # it was refused only because of the cap
                traceback.print_exc()
                return "failed"
        return "refused"
    except Exception:
        traceback.print_exc()
        return "failed"
    return "loaded"


def main(seed, count, *files):
    warnings.simplefilter("ignore")
    for file in files:
        bc.load(file)  # which imports and compiles all that it needs
    mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (mapped + BYTES, mapped + BYTES))
    outcomes = Counter()
    with tempfile.TemporaryDirectory() as folder:
        for number in range(int(count)):
            rng, file = random.Random(f"{seed} {number}"), files[number % len(files)]
            path = shutil.copyfile(file, Path(folder, "fit.nc"))
            change = mutate(rng, path)
            path.write_bytes(path.read_bytes().partition(b"bayescount-sha256:")[0])
            print(number, Path(file).name, change, file=sys.stderr, flush=True)
            signal.setitimer(signal.ITIMER_PROF, SECONDS)  # its signal ends the process
            outcomes[outcome_of(path)] += 1
    print(json.dumps(outcomes))
    return int("failed" in outcomes)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
