"""Which extensions and side files are images, and which are the masks, variances and weights of an image."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from nn2.read import limits
from nn2.read.fits.cards import Cards
from nn2.read.fits.hdus import Hdu, StoredImage
from nn2.read.headers.instruments import MaskDescription
from nn2.read.images.masks import MaskMeaning, mask_meaning

IMAGE = "image"
OTHER = "other"

_WORDS = {
    "mask": "mask masks msk dq dqmask bpm badpix flag flags",
    "variance": "var variance",
    "sigma": "err error errors sigma rms noise unc uncert uncertainty stddev",
    "inverse_variance": "ivar invvar",
    "weight": "weight weights wht wt wgt wtmap",
    OTHER: "psf bkg background ctx context expmap thumbnail preview segmentation seg",
}
_ROLES = {word: role for role, words in _WORDS.items() for word in words.split()}
# Some words are safe in one place only: a file called "std" is a standard star, and an extension may be "Mk 421".
_FILE_ROLES = _ROLES | {"mk": "mask", "mskimg": "mask", "expwt": OTHER}
# Archives' names for their products, in the words above. NOIRLab's second letter is the kind of processing, and its
# sky-subtracted images (oki) share the planes of the plain ones. Pan-STARRS has maps of exposure and of coverage.
_ARCHIVE_WORDS = {"oki": "image", "ooi": "image", "ood": "mask", "oow": "weight", "ooe": "expmap"}
_ARCHIVE_WORDS |= {
    f"o{kind}{letter}": f"o{kind} {word}"
    for kind in "ps"
    for letter, word in (("i", "image"), ("d", "mask"), ("w", "weight"), ("e", "expmap"))
}
_PAN_STARRS_MAP = re.compile(r"(?<=\.unconv\.)(exp|num)$")
_EXTENSION_ROLES = _ROLES | {"std": "sigma", "quality": "mask", "poisson": OTHER, "rnoise": OTHER, "sky": OTHER}
_EXTENSION_ROLES |= {"wcsdvarr": OTHER, "d2imarr": OTHER}
_IMAGE_WORDS = frozenset({"sci", "science", "img", "image", "sciimg"})
_UNCERTAINTY_TYPES = {"VarianceUncertainty": "variance", "InverseVariance": "inverse_variance"}
_FITS_SUFFIX = re.compile(r"(\.(fits?|fts|new))?(\.fz)?(\.gz)?$", re.IGNORECASE)


@dataclass(frozen=True)
class Plane:
    """A mask, variance or weight that goes with an image."""

    role: str
    """mask, variance, sigma, inverse_variance or weight."""
    image: StoredImage
    cards: Cards = field(default_factory=Cards)
    """Its header, until `interpreted` has read it."""
    meaning: MaskMeaning | None = None
    """Of a mask's values, if it is known."""


def stem(filename: str) -> str:
    """A file's name without its FITS and compression suffixes."""
    return _FITS_SUFFIX.sub("", filename, count=1)


def image_key(filename: str) -> str:
    """What the name of an image shares with the names of its side files."""
    written = re.split(r"[-_. ]+", _PAN_STARRS_MAP.sub("expmap", stem(filename).lower()))
    words = (word for each in written for word in _ARCHIVE_WORDS.get(each, each).split())
    return " ".join(word for word in words if word not in _IMAGE_WORDS)


def claimed_roles(filename: str) -> list[tuple[str, str]]:
    """Each role that a file's name may claim, with the `image_key` of the image that it would then belong to."""
    words = image_key(filename).split()
    marked = (n for n, word in enumerate(words) if word in _FILE_ROLES)
    return [(_FILE_ROLES[words[n]], " ".join(words[:n] + words[n + 1 :])) for n in marked]


def role_of(cards: Cards) -> str:
    """What an extension's header says that it holds."""
    for key in ("EXTTYPE", "EXTNAME", "HDUCLAS2", "PRODTYPE"):
        words = re.findall(r"[a-z]+", cards.text(key).lower())
        roles = [_EXTENSION_ROLES[word] for word in words if word in _EXTENSION_ROLES]
        if roles:
            return _UNCERTAINTY_TYPES.get(cards.text("UTYPE"), roles[-1])
    return IMAGE


def science_arrays(hdus: Sequence[Hdu]) -> list[StoredImage]:
    """The arrays that may be pictures of the sky: those called SCI if any is, else all that claim no other role."""
    arrays = [(hdu.image, hdu.cards) for hdu in hdus if hdu.image and role_of(hdu.cards) == IMAGE]
    named = [image for image, cards in arrays if re.search(r"\bSCI(ENCE)?\b", cards.text("EXTNAME").upper())]
    return named or [image for image, _ in arrays]


def has_frames(image: StoredImage) -> bool:
    """Whether an array is a frame, or a cube of frames."""
    return len(image.shape) in (2, 3) and min(image.shape[-2:]) >= limits.MIN_SIDE_PX


def interpreted(plane: Plane, described: MaskDescription | None, mask_bits: int | None) -> Plane:
    """A plane with the role and the meaning that its instrument and the settings give it."""
    if plane.role == "mask":
        return Plane(plane.role, plane.image, meaning=mask_meaning(plane.cards, described, mask_bits))
    is_variance = plane.role == "weight" and described is not None and described.weight_is_variance
    return Plane("variance" if is_variance else plane.role, plane.image)


def own_planes(hdus: Sequence[Hdu], images: Sequence[StoredImage]) -> list[list[Plane]]:
    """For each image of a file, the planes in its other extensions."""
    found: list[list[Plane]] = [[] for _ in images]
    for role in _WORDS.keys() - {OTHER}:
        planes = [(h.image, h.cards) for h in hdus if h.image and has_frames(h.image) and role_of(h.cards) == role]
        for count, (plane, cards) in enumerate(planes):
            # Either each image has one, in the same order; or a plane follows its image.
            owner = count if len(planes) == len(images) else max(sum(i.hdu < plane.hdu for i in images) - 1, 0)
            found[owner].append(Plane(role, plane, cards.over(hdus[0].cards)))
    return [sorted(planes, key=lambda plane: plane.image.hdu) for planes in found]
