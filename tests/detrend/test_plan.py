from cfh12k_simulation import write_cfh12k
from detrend_support import CAMERAS, recognised, write_mit
from nn2.detrend.plan import plan_detrending


def write_night(folder, mjd, kind="OBJECT", count=3, chips=(0,), dither_deg=0.01, **more):
    first = int(mjd % 1000) * 100 + 10 * ["OBJECT", "BIAS", "DOMEFLAT", "SKYFLAT", "DARK"].index(kind)
    for n in range(count):
        for chip in chips:
            write_mit(
                folder, number=first + n, chip=chip, kind=kind, mjd=mjd + n / 99, dither_deg=n * dither_deg, **more
            )


def plan_of(folder):
    return plan_detrending(recognised(folder), CAMERAS)


def inputs_for(plan, number, kind):
    """Type and night of the frames in the master of this kind that an exposure's chip 0 uses."""
    (uses,) = (names for name, names in plan.uses.items() if f"{number:07d}0" in name)
    (recipe,) = (recipe for recipe in plan.recipes if recipe.name in uses and recipe.kind == kind)
    return {(int(file.meta.exposure[-3]), int(file.meta.mjd)) for file in recipe.inputs}


def test_each_run_gets_its_own_calibrations(tmp_path):
    for mjd, kind in [(53400, "BIAS"), (53400, "DOMEFLAT"), (53401, "SKYFLAT"), (53430, "SKYFLAT"), (53700, "BIAS")]:
        write_night(tmp_path, mjd, kind, count=1)
    for mjd in (53401, 53431, 53500):
        write_night(tmp_path, mjd, count=1)
    plan = plan_of(tmp_path)
    assert inputs_for(plan, 40100, "flat") == {(2, 53400)}
    assert inputs_for(plan, 43100, "flat") == inputs_for(plan, 50000, "flat") == {(3, 53430)}
    assert [recipe.kind for recipe in plan.recipes] == ["bias", "flat", "flat", "fringe"]
    assert any("more than 45 days away" in note for note in plan.notes)


def test_a_new_night_changes_only_the_last_pool_and_order_does_not_matter(tmp_path):
    write_night(tmp_path, 53400, "BIAS", count=1)
    write_night(tmp_path, 53400, "DOMEFLAT", count=1)
    write_night(tmp_path, 53401, count=8)
    write_night(tmp_path, 53431, count=8)
    before = plan_of(tmp_path)
    assert plan_detrending(recognised(tmp_path)[::-1], CAMERAS) == before
    write_night(tmp_path, 53460, count=2)
    (changed,) = (recipe for recipe in plan_of(tmp_path).recipes if recipe not in before.recipes)
    assert (changed.kind, len(changed.inputs)) == ("fringe", 10)


def test_what_is_missing_costs_only_its_chip_and_is_said(tmp_path):
    write_night(tmp_path, 53400, "DOMEFLAT", count=1, band="W-J-V")
    write_night(tmp_path, 53400, "DARK", count=1, changes={"EXPTIME": 5.0})
    write_night(tmp_path, 53401, chips=(0, 1), band="W-J-V")
    write_night(tmp_path, 53402, count=1, band="W-J-V")
    plan = plan_of(tmp_path)
    assert [(recipe.kind, recipe.inputs[0].meta.chip) for recipe in plan.recipes] == [("flat", 0), ("sky_flat", 1)]
    for words in ("chips 0, 1: no bias", "chip 1: no flats in V", "chip 1: missing from exposure"):
        assert any(words in note for note in plan.notes)
    assert list(plan.unused.values()) == ["its exposure is 5 s, far shorter than 100 s"]


def test_undithered_frames_make_no_flat(tmp_path):
    write_night(tmp_path, 53401, count=5, dither_deg=0, band="W-J-B")
    plan = plan_of(tmp_path)
    assert not plan.recipes
    assert any("not flat-fielded" in note for note in plan.notes)


def test_no_flat_is_shared_across_a_change_of_the_camera(tmp_path):
    camera = next(camera for camera in CAMERAS if camera.name.endswith("MIT"))
    hamamatsu = next(camera for camera in CAMERAS if camera.name.endswith("Hamamatsu"))
    cameras = [camera.model_copy(update={"changes": hamamatsu.changes})]
    write_night(tmp_path, 55460, "DOMEFLAT", count=1, chips=(8, 9))
    write_night(tmp_path, 55510, count=1, chips=(8, 9))
    plan = plan_detrending(recognised(tmp_path, cameras=cameras), cameras)
    assert [recipe.inputs[0].meta.chip for recipe in plan.recipes] == [8]


def test_raw_and_processed_copies_of_one_chip_are_pointed_out(tmp_path):
    (tmp_path / "processed").mkdir()
    write_mit(tmp_path)
    write_mit(tmp_path / "processed", electrons=500.0, changes={"PHOTZP": 30.0})
    assert any("more than once: 1" in note for note in plan_of(tmp_path).notes)


def test_cameras_and_pointings_of_one_night_get_their_own_masters(tmp_path):
    truth = write_cfh12k(tmp_path, chips=(0,), nights=1, split=True)
    for folder, changes in (("suprime", {}), ("plain", {"INSTRUME": "Plain", "FILTER": "I"})):
        (truth.images / folder).mkdir()
        for kind in ("BIAS", "DOMEFLAT", "OBJECT"):
            mjd = 52200.1 + 0.1 * (folder == "plain") + len(kind) / 1000
            write_night(truth.images / folder, mjd, kind, dither_deg=5, changes=changes | {"IMAGETYP": kind})
    files = recognised(truth.images)
    plan = plan_detrending(files, CAMERAS)
    recipes = {recipe.name: recipe for recipe in plan.recipes}
    science = [file for file in files if file.meta.kind == "science"]
    assert {file.meta.camera for file in science} == {"CFH12K", "Suprime-Cam MIT", None}
    for file in science:
        own = [recipes[name] for name in plan.uses[file.name]]
        assert [recipe.kind for recipe in own] == ["bias", "flat", "fringe"]
        assert [each.meta.camera for recipe in own for each in recipe.inputs] == [file.meta.camera] * 9
    assert (len(recipes), plan.unused) == (9, {})
