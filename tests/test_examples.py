"""The examples run, draw their pictures and find the right answers; the manual's code runs."""

import re

import pytest
from helpers import ROOT, run_python

CHECKS = {
    "landmarks_by_id": "np.allclose(landmarks, [[3, 0], [0, 3]], atol=1e-4)",
    "bundle_adjustment": "solution.converged and 0.6 < pixel_error < 1",
    "victoria_park": "0.8 < cost / (len(graph.factor_ids()) - 899 - len(graph.ids('point'))) < 1.2",
    "scale_drift": "after < before / 10",
    "own_manifold": "np.allclose(plane, [0, 0.6, 0.8, 2], atol=0.01)",
    "learn_sensor": "np.allclose(learned, [TRUE_SIGMA, *TRUE_BIAS], atol=0.04)",
    "learn_noise": "best.success and np.allclose(learned, TRUE_SIGMAS, rtol=0.15)",
    "dense_layer": "losses[-1] < losses[0] / 9 and trust[moving].mean() < trust.mean() / 9",
    "icp": "abs(gain - TRUE_GAIN) < 0.005 and errors[-1] < 0.005 and found.dtype == np.float32",
    "wheel_parameters": "np.allclose(wheels, TRUE_WHEELS, rtol=0.01)",
    "pendulum": "solution.converged and np.allclose(found, TRUTH, rtol=0.03)"
    " and np.all(np.abs(found - TRUTH) < 4 * sigmas)",
    "learn_imu": "np.allclose(scales[-1], TRUE_SCALES, atol=0.005)"
    " and np.allclose(densities[-1], SIMULATED[:2], rtol=0.3)",
    "euroc_flight": "batch_errors[0] < 0.12 and lagged_errors[0] < 0.2",
    "visual_inertial": "max(errors.values()) < 0.3",
    "arm_ik": "found.reached.sum() >= 998 and np.all(np.abs(found.q) <= robot.upper)"
    " and not far.reached",
    "arm_path": "solution.converged and blocked < -0.05 and gaps.min() > 0.99 * MARGIN",
    "humanoid_markers": "solution.converged and marker_error < SIGMA and joint_error < 0.02",
    "camera_imu": "solution.converged and abs(found_offset - 0.007) < 2e-4"
    " and np.abs(TRUE_MOUNTING.local(found['mounting'][0])).max() < 3e-3",
    "car_path": "abs(weight / TRUE_WEIGHT - 1) < 0.1",
    "predictive_control": "cost < first_cost / 2 and np.median(plans.iterations) <= 5",
    "rope": "abs(stiffness / TRUE_STIFFNESS - 1) < 0.03 and touching > 50",
    "many_problems": "solutions.converged.all() and np.allclose(spread, 1, atol=0.1)",
}
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.S))


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.stem)
def test_example(path, tmp_path):
    program = f"__file__ = {str(path)!r}\n{path.read_text()}\nassert {CHECKS[path.stem]}"
    run_python("-c", program, cwd=tmp_path)
    assert (tmp_path / f"{path.stem}.png").exists() == (path.stem != "own_manifold")


@pytest.mark.slow
@pytest.mark.optimized
def test_odometry_on_a_real_flight_is_as_good_as_gtsams(data, monkeypatch):
    pytest.importorskip("gtsam")
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    import odometry

    example = odometry.run_example(data("euroc-v102").parent)
    assert max(example.errors.values()) <= 1.1 * odometry.error_of_gtsam(example)


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=lambda p: p.name)
def test_the_code_in_the_manual(page, tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    run_python("-W", "error::DeprecationWarning", "-c", code_of(page), cwd=tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
