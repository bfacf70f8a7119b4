"""The names that released versions gave to stored classes and their fields.

Products are found by these names, so add a row here before you rename one. A new field needs a default instead.
"""

CLASSES = {
    "Foundation": "StoredCoadd",
    "Layout": "KernelSetup",
    "Scene": "Coadd",
    "Survey": "Field",
    "_Identities": "Identities",
    "_Screened": "SeriesState",
    "_StarZeroPoints": "StarZeroPoints",
}
"""From the former name to the present one."""

FIELDS: dict[tuple[str, str], str | None] = {
    ("Field", "failures"): None,
    ("FluxScale", "colour_term"): "colour_terms",
    ("FreedVariables", "refits"): None,
    ("PatchSky", "stacks"): None,
    ("Reduction", "surveys"): "fields",
    ("Registration", "band_references"): None,
    ("Registration", "master"): None,
    ("Registration", "refused"): None,
    ("Registration", "settings"): None,
    ("SeriesHandle", "key"): "errors_key",
    ("_StoredField", "basis"): None,
    ("StoredCoadd", "founders"): None,
    ("StoredCoadd", "template_epochs"): None,
    ("StoredCoadd", "scene"): "coadd",
}
"""From the present name of a class and the former one of its field, to that field's present name; None if gone."""

NOW_SEVERAL = {("FluxScale", "colour_term")}
"""Former fields that held one value or None, where the present one holds a tuple."""
