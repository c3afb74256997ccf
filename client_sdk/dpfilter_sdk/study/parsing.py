"""Parsing and checking a study file. docs/reference/study-file.md describes the format."""

from typing import TypeVar

import numpy as np

from ..addresses import read_address
from ..aliases import Floats
from ..errors import StudyError
from ..toml_file import Table, is_name
from . import selftuning
from .calibration import CALIBRATIONS, EPSILON_RANGE
from .values import Contract, Helper, Model, Shared

_C = TypeVar("_C", bound=Contract)
FORMAT = 3
MAX_MODELS = 32
MAX_STATES = 64
MAX_READINGS = 16
MAX_NAMES = 16
MAX_NOISES = 128
RHO_RANGE = (1e-50, 1e50)
SIGMA_RANGE = (1e-60, 1e60)


def parse_study(kind: type[_C], text: str, source: str) -> _C:
    top = Table.parse(text, source, StudyError)
    version = top.version(FORMAT, usual=selftuning.FORMAT)
    privacy, estimate, period = (
        top.table("privacy"),
        top.table("estimate", {}),
        top.number("period", 1e-3, 1e9),
    )
    events = None
    if "events" in top:
        from .events import parse_events  # an app loads only the code that its study uses

        events = parse_events(top.table("events"))
    tables = {} if events else _model_tables(top)
    tuning = _is_self_tuning(top, estimate, tables, version)
    if tuning and "names" not in estimate:
        names = tuple(
            dict.fromkeys(n for table in tables.values() for n in table.names("readings", MAX_READINGS))
        )
    else:
        names = estimate.names("names", MAX_NAMES)
    shared = _shared(top.table("shared"), len(names)) if "shared" in top else None
    study = kind(
        name=top.line("name"),
        period=period,
        epsilon=privacy.number("epsilon", *EPSILON_RANGE),
        delta=privacy.number("delta", 1e-300, 0.999),
        calibration=privacy.choice("calibration", CALIBRATIONS, "analytic"),
        trust=privacy.choice("trust", ("local", "masked"), "local"),
        names=names,
        unit=estimate.line("unit", ""),
        statistic=estimate.choice("statistic", ("mean", "sum"), "sum" if events else "mean"),
        forget_after=estimate.integer("forget_after", 0, default=60),
        models={
            name: _bare_model(name, table, names) if tuning else _model(name, table, shared, len(names))
            for name, table in tables.items()
        },
        shared=shared,
        events=events,
        helper=_helper(top.table("helper")) if "helper" in top else None,
        text=text,
        cycles=selftuning.read_cycles(estimate, period) if tuning else (),
        groups=selftuning.read_groups(estimate),
        timezone=selftuning.read_timezone(estimate),
        holidays=selftuning.read_holidays(estimate, period),
    )
    if tuning and (
        len(names) > MAX_NAMES or len({i for m in study.models.values() for i in m.outputs}) < len(names)
    ):
        estimate.fail("names", f"expected up to {MAX_NAMES} names, each of some model's reading")
    if events:
        _check_events(study, top)
    for table in (top, privacy, estimate):
        table.finish()
    columns = ["step", "time", "participants", *names, *(f"{name}_std" for name in names)]
    if len(set(columns)) < len(columns):
        estimate.fail("names", "would repeat a column of the exported estimates; choose other names")
    _check_noise(study, top)
    if study.helper:
        _check_masked(study, top)
    return study


def _model_tables(top: Table) -> dict[str, Table]:
    table = top.table("models")
    names = table.names_in_use()
    if not 1 <= len(names) <= MAX_MODELS or not all(map(is_name, names)):
        top.fail("models", f"expected 1 to {MAX_MODELS} tables with printable names, such as [models.car]")
    return {name: table.table(name) for name in names}


def _is_self_tuning(top: Table, estimate: Table, models: dict[str, Table], version: int) -> bool:
    bare = [name for name, table in models.items() if not selftuning.has_matrices(table)]
    if not bare:
        keys = [(estimate, key) for key in ("cycles", "groups", *selftuning.CALENDAR)]
        for table, key in keys + [(each, key) for each in models.values() for key in selftuning.LASTING]:
            if key in table.names_in_use():
                table.fail(key, "belongs to a study without matrices, such as `dpfilter new` writes")
    elif len(bare) < len(models) or "shared" in top:
        top.fail(
            f"models.{bare[0]}.states", "missing; a study has matrices for all its models, or none at all"
        )
    elif version < selftuning.FORMAT:
        top.fail(f"models.{bare[0]}.states", "missing; a study without matrices needs `format = 2`")
    elif version < selftuning.CALENDAR_FORMAT:
        for key in selftuning.CALENDAR:
            if key in estimate.names_in_use():
                estimate.fail(key, f"needs `format = {selftuning.CALENDAR_FORMAT}`")
    return bool(bare)


def _bare_model(name: str, table: Table, names: tuple[str, ...]) -> Model:
    readings = table.names("readings", MAX_READINGS)
    table.get("bounds", "[low, high] for each reading, which a study without matrices needs")
    rho, bounds = table.number("rho", *RHO_RANGE), _bounds(table, len(readings))
    A, C, L = (np.zeros((rows, 0)) for rows in (0, len(readings), len(names)))
    outputs = selftuning.outputs_of(table, readings, names)
    lasting = selftuning.read_lasting(table, rho)
    table.finish()
    return Model(name, (), readings, (), rho, bounds, A, A, C, C, C, L, np.zeros(0), A, outputs, *lasting)


def _bounds(table: Table, readings: int) -> Floats | None:
    bounds = table.array("bounds", (readings, 2)) if "bounds" in table else None
    if bounds is not None and not (bounds[:, 0] < bounds[:, 1]).all():
        table.fail("bounds", "expected [low, high] for each reading, with low < high")
    return bounds


def _model(name: str, table: Table, shared: Shared | None, outputs: int) -> Model:
    states, readings = table.names("states", MAX_STATES), table.names("readings", MAX_READINGS)
    n, m, c = len(states), len(readings), len(shared.states) if shared else 0
    protect = table.names("protect", MAX_STATES) if "protect" in table else ()
    if unknown := [state for state in protect if state not in states]:
        table.fail("protect", f"expected names from `states`, not {unknown[0]!r}")
    bounds = _bounds(table, m)
    if "H" in table and not shared:
        table.fail("H", "needs a [shared] table")
    B = _noise_matrix(table, n)
    model = Model(
        name=name,
        states=states,
        readings=readings,
        protect=protect,
        rho=table.number("rho", *RHO_RANGE),
        bounds=bounds,
        A=table.array("A", (n, n)),
        B=B,
        C=table.array("C", (m, n)),
        D=table.array("D", (m, B.shape[1]), np.zeros((m, B.shape[1]))),
        H=table.array("H", (m, c), np.zeros((m, c))),
        L=table.array("L", (outputs, n)),
        x0=table.array("x0", (n,)),
        P0=_covariance(table, n),
    )
    table.finish()
    return model


def _shared(table: Table, outputs: int) -> Shared:
    states = table.names("states", MAX_STATES)
    n = len(states)
    shared = Shared(
        states=states,
        A=table.array("A", (n, n)),
        B=_noise_matrix(table, n),
        L=table.array("L", (outputs, n), np.zeros((outputs, n))),
        x0=table.array("x0", (n,)),
        P0=_covariance(table, n),
    )
    table.finish()
    return shared


def _noise_matrix(table: Table, states: int) -> Floats:
    B = table.array("B", (states, None))
    if B.shape[1] > MAX_NOISES:
        table.fail("B", f"expected at most {MAX_NOISES} columns, not {B.shape[1]}")
    return B


def _covariance(table: Table, states: int) -> Floats:
    P0 = table.array("P0", (states, states))
    scale = np.sqrt(np.maximum(np.abs(np.diag(P0)), 1e-100))
    unit = P0 / np.outer(scale, scale)
    if np.abs(unit - unit.T).max() > 1e-9 or np.linalg.eigvalsh(unit)[0] < -1e-9:
        table.fail("P0", "expected a covariance: symmetric, with no negative eigenvalue")
    return P0


def _hex_key(table: Table, key: str) -> bytes:
    try:
        value = bytes.fromhex(table.text(key))
    except ValueError:
        value = b""
    if len(value) != 32:
        table.fail(key, "expected the 64 hex digits that `dpfilter helper init` printed")
    return value


def _helper(table: Table) -> Helper:
    """Format 1 may have proofs too, since scripts append the output of `helper init` to such a study."""
    public_key, commitment = _hex_key(table, "public_key"), "verification_key_sha256"
    helper = Helper(
        address=read_address(table, "address"),
        public_key=public_key,
        ca=table.text("ca", "", longest=16_384),
        horizon=table.integer("horizon", 1, default=Helper.horizon),
        max_participants=table.integer("max_participants", 1, 1_000_000, Helper.max_participants),
        verification_key_sha256=_hex_key(table, commitment) if commitment in table else b"",
    )
    table.finish()
    return helper


def _check_events(study: Contract, top: Table) -> None:
    for key in ("models", "shared", "helper"):
        if key in top:
            top.fail(key, "cannot be combined with [events]")
    if study.trust != "local":
        top.fail("privacy.trust", "an event study adds its noise on the device; expected 'local'")
    if len(study.names) != 1 or study.statistic != "sum":
        top.fail("estimate", "an event study sums its sources; expected one name and statistic = 'sum'")


def _check_noise(study: Contract, top: Table) -> None:
    if (study.trust == "masked") != (study.helper is not None):
        top.fail("helper", 'trust = "masked" and the [helper] table from `dpfilter helper init` go together')
    for name, model in study.models.items():
        if model.gain == 0:
            top.fail(f"models.{name}.protect", "these states do not enter the readings: sigma would be zero")
        if not SIGMA_RANGE[0] <= study.sigma(name) <= SIGMA_RANGE[1]:
            top.fail(f"models.{name}.rho", f"gives a sigma of {study.sigma(name):g}; use other units")


def _check_masked(study: Contract, top: Table) -> None:
    from .fixed_point import fits_in_64_bits  # an app loads only the code that its study uses

    for name, model in study.models.items():
        if model.lasting:
            top.fail(
                f"models.{name}.lasting", "needs noise on the device, and a masked study adds none there"
            )
        if model.bounds is None:
            top.fail(f"models.{name}.bounds", "missing; a masked study needs bounds")
        if not fits_in_64_bits(study, name):
            top.fail(
                f"models.{name}.bounds",
                "a full fleet at these bounds could overflow the masked sum; "
                "narrow them, or lower helper.max_participants or helper.horizon",
            )
