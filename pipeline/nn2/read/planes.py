"""Which extensions and side files are images, and which are the masks, variances and weights of an image."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from nn2.flags import PixelFlag
from nn2.read import limits
from nn2.read.cards import Cards
from nn2.read.hdus import Hdu, StoredImage

IMAGE = "image"
OTHER = "other"

_WORDS = {
    "mask": "mask masks msk mskimg mk dq dqmask bpm badpix flag flags quality ood",
    "variance": "var variance",
    "sigma": "err error errors sigma rms noise unc uncert uncertainty std stddev",
    "inverse_variance": "ivar invvar",
    "weight": "weight weights wht wt wgt wtmap oow",
    OTHER: "psf bkg back background ctx con context expmap area thumbnail preview samp time wcsdvarr d2imarr kernel "
    "segmentation seg poisson rnoise",
}
_ROLES = {word: role for role, words in _WORDS.items() for word in words.split()}
_IMAGE_WORDS = frozenset({"sci", "science", "img", "image", "sciimg", "ooi"})
_UNCERTAINTY_TYPES = {"VarianceUncertainty": "variance", "InverseVariance": "inverse_variance"}
_FITS_SUFFIX = re.compile(r"(\.(fits?|fts))?(\.fz)?(\.gz)?$", re.IGNORECASE)

# What a named mask bit means. Other names, such as DETECTED, EDGE and NOT_DEBLENDED, mark good pixels.
_BIT_MEANINGS = (
    (PixelFlag.SATURATED, r"\bsat\b|saturat|bleed"),
    (PixelFlag.NO_DATA, r"no.?data"),
    (PixelFlag.COSMIC_RAY, r"\bcr\b|cosmic|spike"),
    (PixelFlag.BAD, r"bad|intrp|interp|nan\b|dead|hot\b|noisy|responsiv|track|streak"),
)


@dataclass(frozen=True)
class Plane:
    """A mask, variance or weight that goes with an image."""

    role: str
    """mask, variance, sigma, inverse_variance or weight."""
    image: StoredImage
    defects: dict[str, int] = field(default_factory=dict)
    """If the header names a mask's bits: for each `PixelFlag` name, the bits that mean it."""


def stem(filename: str) -> str:
    """A file's name without its FITS and compression suffixes."""
    return _FITS_SUFFIX.sub("", filename, count=1)


def split_filename(filename: str) -> tuple[str, str, str]:
    """The role that a file's name claims; the name of the image that it would belong to; and its name as an image."""
    words = [word for word in re.split(r"[-_. ]+", stem(filename).lower()) if word not in _IMAGE_WORDS]
    whole = " ".join(words)
    marked = [index for index, word in enumerate(words) if word in _ROLES]
    role = _ROLES[words.pop(marked[-1])] if marked else IMAGE
    return role, " ".join(words), whole


def role_of(cards: Cards) -> str:
    """What an extension's header says that it holds."""
    for key in ("EXTTYPE", "EXTNAME", "HDUCLAS2", "PRODTYPE"):
        roles = [_ROLES[word] for word in re.findall(r"[a-z]+", cards.text(key).lower()) if word in _ROLES]
        if roles:
            return _UNCERTAINTY_TYPES.get(cards.text("UTYPE"), roles[-1])
    return IMAGE


def is_frame_sized(image: StoredImage) -> bool:
    """Whether an array has two axes and room for stars."""
    return len(image.shape) == 2 and min(image.shape) >= limits.MIN_SIDE_PX


def make_plane(role: str, image: StoredImage, cards: Cards) -> Plane:
    """A plane, with the meaning of its bits if it is a mask whose header names them."""
    return Plane(role, image, _defect_bits(cards) if role == "mask" else {})


def own_planes(hdus: Sequence[Hdu], images: Sequence[StoredImage]) -> list[list[Plane]]:
    """For each image of a file, the planes in its other extensions."""
    found: list[list[Plane]] = [[] for _ in images]
    for role in _WORDS.keys() - {OTHER}:
        planes = [(h.image, h.cards) for h in hdus if h.image and is_frame_sized(h.image) and role_of(h.cards) == role]
        for count, (plane, cards) in enumerate(planes):
            # Either each image has one, in the same order; or a plane follows its image.
            owner = count if len(planes) == len(images) else max(sum(i.hdu < plane.hdu for i in images) - 1, 0)
            found[owner].append(make_plane(role, plane, cards.over(hdus[0].cards)))
    return [sorted(planes, key=lambda plane: plane.image.hdu) for planes in found]


def _defect_bits(cards: Cards) -> dict[str, int]:
    """LSST writes MP_SAT = 1; ZTF and others write BIT08 = 8, with the meaning as its comment."""
    names = {key: key[3:].lower() for key in cards.values if key.startswith("MP_")}
    names |= {key: cards.comment(key) for key in cards.values if re.fullmatch(r"BIT\d+", key)}
    defects: dict[str, int] = {}
    for key, name in names.items():
        bit = cards.number(key)
        if bit is not None and 0 <= bit < 63:
            flag = next((flag for flag, pattern in _BIT_MEANINGS if re.search(pattern, name)), None)
            label = str((flag or PixelFlag.BAD).name)
            defects[label] = defects.get(label, 0) | (1 << int(bit) if flag else 0)
    return defects
