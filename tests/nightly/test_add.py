"""`nn2 add` keeps all that the run was given, and `nn2 run` says what it drops."""

import shutil

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import NDData

import nn2
from plain_series import command, tables_of, work_of, write
from short_nights import marks_of, short_frames, smudge_labels


def test_a_moved_project_grows_from_any_directory_without_its_old_files(tmp_path, monkeypatch, caplog):
    frames, project = short_frames(has_wcs=False), tmp_path / "project"
    write(project / "n1", frames[:3])
    (project / "positions.csv").write_text("name,x,y\nsky,60,70\n")
    (project / "manifest.csv").write_text("file,band\nn1/frame0.fits,V\nn1/frame1.fits,V\nn1/frame2.fits,V\n")
    monkeypatch.chdir(project)
    given = {"reference": "n1/frame0.fits", "positions": "positions.csv", "manifest": "manifest.csv"}
    first = nn2.run("n1", "out", jobs=1, **given)
    nn2.measure_at("out", at_pixel=[(30, 40)])
    before = nn2.mark("out", real=1, bogus=[3, smudge_labels(first)[0]])

    monkeypatch.chdir(tmp_path)
    moved = project.rename(tmp_path / "moved")
    (moved / "positions.csv").unlink()
    (moved / "n1/frame1.fits").unlink()
    with (moved / "manifest.csv").open("a") as manifest:
        manifest.write("n2/frame0.fits,V\n")
    # Tonight's file has the reference's name, so that the reference's short name changes.
    after = nn2.add("moved/out", write(moved / "n2", frames[3:]), jobs=1)
    assert after.epochs["file"].tolist() == ["n1/frame0.fits", "frame1.fits", "frame2.fits", "n2/frame0.fits"]
    assert after.epochs["used"].all() and set(after.epochs["band"]) == {"V"}
    assert after.candidates["id"].tolist() == [1, 2, 3] and marks_of(after) == marks_of(before)
    np.testing.assert_allclose(after.candidates["x"], before.candidates["x"], atol=0.3, rtol=0)
    assert after.record["timings"]["Measuring frames"]["tasks"] == 1
    assert "copy of it is used" in caplog.text and "differs" not in caplog.text

    tables = tables_of(after.folder)
    (moved / "manifest.csv").write_text((moved / "manifest.csv").read_text().replace("1.fits,V", "1.fits,B"))
    with pytest.raises(nn2.NN2Error, match=r"1 file of earlier nights .* headers again: \S*n1/frame1.fits\."):
        nn2.add(after.folder, jobs=1)
    (moved / "manifest.csv").write_text((moved / "manifest.csv").read_text().replace(",B", ",V"))
    shutil.rmtree(after.folder / "products/frames")
    with pytest.raises(nn2.NN2Error, match=r"1 file of earlier nights .* reduce them again: \S*n1/frame1.fits\."):
        nn2.add(after.folder, jobs=1)
    fits.setval(moved / "n2/frame0.fits", "MJD-AVG", value=58020.2)
    with pytest.raises(nn2.NN2Error, match=r"changed or overwritten since: \S*n2/frame0.fits\."):
        nn2.add(after.folder, moved / "n2", jobs=1)
    assert tables_of(after.folder) == tables


def test_images_in_memory_are_added_beside_the_earlier_ones(tmp_path):
    images = [NDData(pixels, meta=dict(header)) for pixels, header in short_frames()]
    nn2.run(images[:2], tmp_path, jobs=1)
    run = nn2.add(tmp_path, images[3], jobs=1)
    assert run.epochs["file"].tolist() == [f"image000{n}.fits" for n in (1, 2, 3)] and run.epochs["used"].all()


def test_frames_given_again_change_nothing_and_leave_the_news(first_run, out):
    again = nn2.add(out, first_run / "early", jobs=1)
    assert not work_of(again) and tables_of(out) == tables_of(first_run / "out")
    assert again.new["id", "status"].as_array().tolist() == [(1, "new")]
    assert nn2.measure_at(out, at_pixel=[(30, 40)]).new["id"].tolist() == [1]


def test_a_run_says_what_it_drops_and_keeps_the_former_tables(first_run, out):
    result = command("run", *sorted((first_run / "early").iterdir())[::2], "-o", out, "--jobs", 1)
    (warning,) = [line for line in result.stderr.splitlines() if "differs from the last" in line]
    lost = "1 frame: frame1.fits", "1 position: sky (60, 70)", "drops the reference", "baseline is auto, and was :58001"
    assert result.returncode == 0 and [words for words in lost if words not in warning] == []
    assert str(out / "former/1") in warning and tables_of(out / "former/1") == tables_of(first_run / "out")
    assert nn2.open_run(out / "former/1").matrices(1).epochs.tolist() == [1, 2, 3]


def test_add_refuses_what_it_cannot_do(first_run, out, tmp_path):
    assert command("add", tmp_path / "absent", first_run / "tonight").returncode == 1
    assert not (tmp_path / "absent").exists()
    mistyped = command("add", out, first_run / "tonite", "--jobs", 1)
    assert mistyped.returncode == 1 and "tonite: is not a file or folder" in mistyped.stderr
    with pytest.raises(nn2.NN2Error, match="threshold: adding frames keeps the settings"):
        nn2.add(out, first_run / "tonight", threshold=4)


def test_a_run_does_not_overwrite_a_users_record_in_a_folder_of_exports(first_run, tmp_path):
    nn2.open_run(first_run / "out").export("csv", tmp_path)
    (tmp_path / "run.json").write_text('{"mine": 1}')
    with pytest.raises(nn2.NN2Error, match=r"run\.json: nn2 did not write this"):
        nn2.run(first_run / "early", tmp_path, jobs=1)
    assert (tmp_path / "run.json").read_text() == '{"mine": 1}'
