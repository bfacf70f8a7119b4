import pytest
import yaml

import nn2
from nn2.errors import NN2Error


def test_a_snana_folder_has_its_list_and_a_readme_that_starts_with_its_documentation(small, tmp_path):
    id = small.id_of(0)
    nn2.open_run(small.folder).export("snana", tmp_path / "MINE", ids=id)
    readme = (tmp_path / "MINE" / "MINE.README").read_text()
    assert (tmp_path / "MINE" / "MINE.LIST").read_text() == f"{id}.snana.dat\n"
    assert list(yaml.safe_load(readme)) == ["DOCUMENTATION", "DOCUMENTATION_END"] and "CMB" in readme


def test_an_export_onto_a_loop_of_links_is_refused(small, tmp_path):
    (tmp_path / "loop").symlink_to("loop")
    with pytest.raises(NN2Error, match="loop: cannot be written"):
        nn2.open_run(small.folder).export("snana", tmp_path / "loop")
