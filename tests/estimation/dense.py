"""A textbook Kalman filter on the joint state of a whole fleet, and random studies to compare on."""

import numpy as np
import tomli_w
from scipy.linalg import block_diag

from dpfilter_sdk import Study


class DenseFilter:
    """One mean and one covariance. Correlated noises enter through the predictor's gain."""

    def __init__(self, study):
        self.study, shared = study, study.shared
        self.k = len(shared.states) if shared else 0
        self.x = shared.x0.copy() if shared else np.zeros(0)
        self.P = shared.P0.copy() if shared else np.zeros((0, 0))
        self.models, self.heard, self.clock, self.started = {}, {}, 0, False

    def spans(self):
        ends = self.k + np.cumsum([0, *(len(model.A) for model in self.models.values())])
        return {who: np.arange(ends[i], ends[i + 1]) for i, who in enumerate(self.models)}

    def leave(self, ids):
        gone = [i for who, span in self.spans().items() if who in ids for i in span]
        self.x, self.P = np.delete(self.x, gone), np.delete(np.delete(self.P, gone, 0), gone, 1)
        self.models = {who: model for who, model in self.models.items() if who not in ids}

    def step(self, reports, mix=None):
        """reports: {id: (model name, y, sigma)}. `mix` turns their rows (C, D, y, r) into what is seen."""
        study, shared = self.study, self.study.shared
        self.clock += 1
        for who, (name, y, _) in reports.items():
            if np.isfinite(y).any():
                self.heard[who], self.started = self.clock, True
                if who not in self.models:
                    model = self.models[who] = study.models[name]
                    self.x, self.P = np.append(self.x, model.x0), block_diag(self.P, model.P0)
        self.leave([who for who in self.models if self.clock - self.heard[who] > study.forget_after])
        if not self.started or not len(self.x):
            return None
        parts = [*([shared] if shared else []), *self.models.values()]
        A, B = block_diag(*(p.A for p in parts)), block_diag(*(p.B for p in parts))
        L = np.zeros((len(study.names), len(self.x)))
        rows, column = [], shared.B.shape[1] if shared else 0
        for who, span in self.spans().items():
            model = self.models[who]
            L[:, span] = model.L
            if shared:
                L[:, : self.k] += shared.L
            _, y, sigma = reports.get(who, (None, [], 0))
            for j in np.flatnonzero(np.isfinite(y)):
                c, d = np.zeros(len(self.x)), np.zeros(B.shape[1])
                c[span], c[: self.k], d[column : column + model.B.shape[1]] = (
                    model.C[j],
                    model.H[j],
                    model.D[j],
                )
                rows.append(((model.name, j), c, d, y[j], sigma**2))
            column += model.B.shape[1]
        rows = mix(rows) if mix else rows
        x, P = self.x, self.P
        self.x, self.P = A @ x, A @ P @ A.T + B @ B.T
        if rows:
            C, D, y, r = (np.array([row[i] for row in rows]) for i in range(1, 5))
            S, e = C @ P @ C.T + D @ D.T + np.diag(r), y - C @ x
            K, G = np.linalg.solve(S, C @ P).T, np.linalg.solve(S, (A @ P @ C.T + B @ D.T).T).T
            x, P = x + K @ e, P - K @ S @ K.T
            self.x, self.P = self.x + G @ e, self.P - G @ S @ G.T
        self.P = (self.P + self.P.T) / 2
        if not self.models:
            return None
        L /= len(self.models) if study.statistic == "mean" else 1
        return L @ x, L @ P @ L.T, len(self.models)


def make_study(models, shared=None, **estimate):
    """A study from matrices; whatever is not given is filled in."""

    def table(matrices):
        plain = {key: np.asarray(value).tolist() for key, value in matrices.items()}
        return {"states": [f"s{i}" for i in range(len(plain["A"]))], **plain}

    outputs = len(next(iter(models.values()))["L"])
    document = {
        "format": 1,
        "name": "test",
        "period": 1.0,
        "privacy": {"epsilon": 1.0, "delta": 0.05},
        "estimate": {"names": [f"z{i}" for i in range(outputs)], **estimate},
        "models": {
            name: {"readings": [f"y{i}" for i in range(len(m["C"]))], "rho": 1.0, **table(m)}
            for name, m in models.items()
        },
    }
    return Study.loads(tomli_w.dumps(document | ({"shared": table(shared)} if shared else {})))


def random_study(rng, shared=0, radius=1.02, **estimate):
    def dynamics(n, noises):
        A, S = rng.normal(size=(2, n, n))
        A *= rng.uniform(0.3, radius) / np.abs(np.linalg.eigvals(A)).max()
        B, L = rng.normal(size=(n, noises)), rng.normal(size=(2, n))
        return {"A": A, "B": B, "L": L, "x0": rng.normal(size=n), "P0": S @ S.T}

    models = {}
    for name in "ab":
        n, m, noises = rng.integers(1, 4, 3)
        models[name] = dynamics(n, noises) | {"C": rng.normal(size=(m, n))}
        models[name]["D"] = rng.normal(size=(m, noises)) * (rng.random() < 0.7)
        if shared:
            models[name]["H"] = rng.normal(size=(m, shared))
    return make_study(models, dynamics(shared, 2) if shared else None, **estimate)


class World:
    """True states that follow a study. A participant's state is drawn when it is first read."""

    def __init__(self, study, rng):
        self.study, self.rng, self.states = study, rng, {}
        self.c = self.draw(study.shared) if study.shared else np.zeros(0)

    def draw(self, part):
        return self.rng.multivariate_normal(part.x0, part.P0)

    def step(self, wanted):
        """True readings for {id: model name}, and each participant's L x + shared.L c; then move on."""
        shared, readings, outputs = self.study.shared, {}, {}
        for who, name in wanted.items():
            if who not in self.states:
                self.states[who] = self.study.models[name], self.draw(self.study.models[name])
        for who, (model, x) in self.states.items():
            w = self.rng.normal(size=model.B.shape[1])
            if who in wanted:
                readings[who] = model.C @ x + model.H @ self.c + model.D @ w
            outputs[who] = model.L @ x + (shared.L @ self.c if shared else 0)
            self.states[who] = model, model.A @ x + model.B @ w
        if shared:
            self.c = shared.A @ self.c + shared.B @ self.rng.normal(size=shared.B.shape[1])
        return readings, outputs

    def keep(self, ids):
        self.states = {who: state for who, state in self.states.items() if who in ids}


def fleet_run(study, count, steps, rng):
    """(true readings (steps, count, readings), true mean (steps, names)) for a study of one model."""
    (model,), shared = study.models.values(), study.shared
    x = rng.multivariate_normal(model.x0, model.P0, count)
    c = rng.multivariate_normal(shared.x0, shared.P0) if shared else np.zeros(0)
    readings, truth = [], []
    for _ in range(steps):
        w = rng.normal(size=(count, model.B.shape[1]))
        readings.append(x @ model.C.T + model.H @ c + w @ model.D.T)
        truth.append(model.L @ x.mean(axis=0) + (shared.L @ c if shared else 0))
        x = x @ model.A.T + w @ model.B.T
        if shared:
            c = shared.A @ c + shared.B @ rng.normal(size=shared.B.shape[1])
    return np.array(readings), np.array(truth)


def noisy_run(study, count, steps, rng, loss=0.0):
    """The same, with privacy noise on the readings, and NaN for the reports that are lost."""
    readings, truth = fleet_run(study, count, steps, rng)
    noisy = readings + study.sigma() * rng.normal(size=readings.shape)
    noisy[rng.random((steps, count)) < loss] = np.nan
    return noisy, truth


def track(estimates):
    """The first value, its standard deviation and the flag `trusted`, each as an array over the steps."""
    value, std, trusted = np.array([(e.value[0], e.std[0], e.trusted) for e in estimates]).T
    return value, std, trusted > 0


def rms(x):
    return float(np.sqrt(np.mean(np.square(x))))
