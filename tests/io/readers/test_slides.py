"""What slide scanners say in their TIFFs."""

import numpy as np
import pytest
import tifffile

from tests.io.readers.reading import Read, unique
from tiledmpg import InputError

SLIDE = unique(64, 96, 3, dtype="u1")
BLANK = np.s_[:32, 32:64]
XMP = 700


def save_slide(path, *pages, is_sparse=False):
    """Each page is its keywords. One with a `tile` has the slide, perhaps without its second."""
    tiles = [SLIDE[y : y + 32, x : x + 32] for y in (0, 32) for x in (0, 32, 64)]
    with tifffile.TiffWriter(path) as tiff:
        for page in pages:
            if xmp := page.pop("xmp", b""):
                page["extratags"] = [(XMP, "B", len(xmp), xmp, True)]
            data = (
                iter([tiles[0], None if is_sparse else tiles[1], *tiles[2:]])
                if "tile" in page
                else SLIDE[::4, ::4]
            )
            form = {"shape": SLIDE.shape, "dtype": "u1"} if "tile" in page else {}
            tiff.write(data, photometric="rgb", compression="zlib", metadata=None, **form, **page)
    return path


def philips():
    spacing = '<Attribute Name="DICOM_PIXEL_SPACING">"0.00025" "0.0005"</Attribute>'
    kind = '<Attribute Name="PIM_DP_IMAGE_TYPE">{}</Attribute>'
    scanned = f'<DataObject ObjectType="DPScannedImage">{kind}{{}}</DataObject>'
    images = scanned.format("MACROIMAGE", spacing.replace("0.000", "0.0")) + scanned.format(
        "WSI", spacing
    )
    xml = f'<DataObject ObjectType="DPUfsImport"><Attribute>{images}</Attribute></DataObject>'
    return [{"tile": (32, 32), "software": "Philips DP v1.0", "description": xml}]


def aperio(size="0,499"):
    return [{"tile": (32, 32), "description": f"Aperio Image Library\n96x64|MPP = {size}|A = 1"}]


def ventana(
    joints='<ImageInfo AOIScanned="1"><TileJointInfo OverlapX="0" OverlapY="0"/></ImageInfo>',
):
    scan = b'<Metadata><iScan ScanRes="0.25" ScanWhitePoint="235"/></Metadata>\0'
    return [
        {"description": "Label Image", "xmp": scan},
        {
            "tile": (32, 32),
            "description": "level=0 mag=40",
            "xmp": f"<EncodeInfo>{joints}</EncodeInfo>".encode(),
        },
    ]


def trestle(overlaps="0 0"):
    described = {"description": f"Objective Power=20;OverlapsXY= {overlaps} 32 32"}
    return [{"tile": (32, 32), "software": "MedScan v3", "resolution": (0.5, 0.5), **described}]


@pytest.mark.parametrize(
    ("pages", "steps", "background"),
    [
        (philips, (0.25, 0.5), 255),
        (aperio, (0.499, 0.499), 255),
        (lambda: aperio("2.5e-1"), (0.25, 0.25), 255),
        (ventana, (0.25, 0.25), 235),
        (trestle, (0.5, 0.5), 255),
    ],
)
def test_the_pixel_size_and_the_background(pages, steps, background, tmp_path):
    expected = SLIDE.copy()
    expected[BLANK] = background
    read = Read(save_slide(tmp_path / "in.tif", *pages(), is_sparse=True)).holds(expected, "yxc")
    assert (read.steps, read.units) == (dict(zip("yx", steps, strict=True)), {"micrometer"})


@pytest.mark.parametrize(
    "pages",
    [
        lambda: ventana('<TileJointInfo OverlapX="0"/><TileJointInfo OverlapX="0" OverlapY="-2"/>'),
        lambda: ventana('<ImageInfo AOIScanned="1"/>' * 2),
        lambda: trestle("8 8"),
    ],
)
def test_tiles_that_are_not_stitched_are_refused(pages, tmp_path):
    with pytest.raises(InputError, match="not yet stitched"):
        Read(save_slide(tmp_path / "in.tif", *pages()))


def test_a_thumbnail_does_not_get_the_slides_pixel_size(tmp_path):
    thumbnail = {"description": aperio()[0]["description"]}
    assert not Read(save_slide(tmp_path / "in.svs", *aperio(), thumbnail), series=1).steps


def test_decimal_commas_in_other_tiffs(tmp_path):
    for kind, metadata in {
        "imagej": {"spacing": 2.5, "unit": "um"},
        "ome": {"PhysicalSizeZ": 2.5},
    }.items():
        path = tmp_path / f"{kind}.tif"
        tifffile.imwrite(
            path, unique(5, 9, 9), metadata={"axes": "ZYX", **metadata}, **{kind: True}
        )
        tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace("2.5", "2,5").encode())
        assert Read(path).steps["z"] == 2.5


def test_the_sample_slides(data):
    assert Read(data / "cases/comma.svs").steps == {"y": 0.499, "x": 0.499}
    read = Read(data / "cases/philips.tiff")
    assert (read.steps, read.values[:, :64, :64].min()) == ({"y": 0.25, "x": 0.25}, 255)
    with pytest.raises(InputError, match="not yet stitched"):
        Read(data / "cases/ventana.bif")
