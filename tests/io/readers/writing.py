"""Write inputs. Formats that no library here writes follow their makers' descriptions."""

import io
import json
import struct
import zipfile

import numpy as np
import tifffile
import z5py


def save_mmstack(path, planes, summary, tags=None):
    """`planes` are by (position, time, z, channel). The header has the summary and an index."""
    text = json.dumps({"MicroManagerVersion": "2.0.1", **summary}).encode()
    file = io.BytesIO()
    with tifffile.TiffWriter(file) as writer:
        file.write(bytes(32 + len(text) + len(text) % 2))
        for (position, *_), plane in planes.items():
            own = json.dumps({"PixelSizeUm": 0.5, **(tags or {}).get(position, {})})
            writer.write(plane, metadata=None, extratags=[(51123, "s", 0, own, True)])
    file.seek(0)
    with tifffile.TiffFile(file) as tiff:
        offsets = [page.offset for page in tiff.pages]
    end = file.seek(0, 2)
    file.write(struct.pack("<II", 3453623, len(planes) + 2))
    for (position, time, z, channel), offset in zip(planes, offsets, strict=True):
        file.write(struct.pack("<5I", channel, z, time, position, offset))
    file.write(bytes(40))
    file.seek(8)
    file.write(struct.pack("<8I", 54773648, end, 0, 0, 0, 0, 2355492, len(text)) + text)
    path.write_bytes(file.getvalue())
    return path


def lif_element(name, number, values, dimensions, channels, more=""):
    """`dimensions` and `channels` hold attributes. It gives the XML and the block of pixels."""

    def listed(tag, entries):
        texts = (" ".join(f'{key}="{value}"' for key, value in e.items()) for e in entries)
        return "".join(f'<{tag}Description {text} BitInc="0"/>' for text in texts)

    usual = {"DataType": 0, "ChannelTag": 0, "Resolution": 8 * values.itemsize, "LUTName": "Green"}
    usual |= {"NameOfMeasuredQuantity": "", "Min": 0, "Max": 255, "Unit": "", "IsLUTInverted": 0}
    channels = listed("Channel", [usual | each for each in channels])
    dimensions = listed(
        "Dimension", [{"Origin": 0, "Length": 0, "Unit": "m"} | d for d in dimensions]
    )
    xml = (
        f'<Element Name="{name}"><Data><Image><ImageDescription><Channels>{channels}</Channels>'
        f"<Dimensions>{dimensions}</Dimensions></ImageDescription>{more}</Image></Data>"
        f'<Memory Size="{values.nbytes}" MemoryBlockID="B{number}"/><Children/></Element>'
    )
    label = f"B{number}".encode("utf-16-le")
    head = struct.pack("<IIBQBI", 0x70, 14 + len(label), 0x2A, values.nbytes, 0x2A, len(label) // 2)
    return xml, head + label + values.tobytes()


def save_lif(path, *elements):
    xmls, blocks = zip(*elements, strict=True)
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Data><Experiment/></Data>'
        f"<Children>{''.join(xmls)}</Children></Element></LMSDataContainerHeader>"
    ).encode("utf-16-le")
    path.write_bytes(
        struct.pack("<IIBI", 0x70, len(xml) + 5, 0x2A, len(xml) // 2) + xml + b"".join(blocks)
    )
    return path


def save_dv(path, values, order, byte_order="<", stage=None):
    """`values` have the axes of `order`, then y and x. `stage` has (x, y) for each time point."""
    sizes, planes = dict(zip(order, values.shape, strict=False)), int(np.prod(values.shape[:3]))
    records = np.zeros((*values.shape[:3], 40), f"{byte_order}f4")
    by_time = np.moveaxis(records, order.index("t"), 0)
    by_time[..., 9] = 2.0 * np.arange(sizes["t"])[:, None, None]
    by_time[..., 10:12] = np.reshape(stage or [(0, 0)] * sizes["t"], (-1, 1, 1, 2))
    header = bytearray(1024)
    for at, form, *fields in [
        (0, "4i", values.shape[-1], values.shape[-2], planes, 6),
        (40, "3f", 0.1, 0.1, 0.25),
        (92, "ih", records.nbytes, -16224),
        (128, "2h", 8, 32),
        (180, "2h", sizes["t"], ["ctz", "tzc", "tcz"].index(order)),
        (196, "3h", sizes["c"], 525, 632),
    ]:
        struct.pack_into(byte_order + form, header, at, *fields)
    path.write_bytes(header + records.tobytes() + values.astype(f"{byte_order}u2").tobytes())
    return path


def save_panels(path, values, sequence, order):
    """DeltaVision's type 100. `values` are ptczyx, and `order` has the slowest axis first."""
    panels, times, channels, planes = values.shape[:4]
    records = np.zeros((*values.shape[:4], 40), "<f4")
    records[..., 10] = 100 * (1 + np.arange(panels))[:, None, None, None]
    header = bytearray(1024)
    for at, form, *fields in [
        (0, "4i", *values.shape[:3:-1], panels * times * channels * planes, 6),
        (40, "3f", 0.1, 0.1, 0.25),
        (92, "ih", records.nbytes, -16224),
        (128, "2h", 8, 32),
        (160, "h", 100),
        (180, "2h", times, sequence),
        (196, "6h", channels, *range(401, 406)),
        (676, "h", 406),
        (852, "i", times),
        (880, "i", panels),
    ]:
        struct.pack_into("<" + form, header, at, *fields)
    axes = list(map("ptcz".index, order))
    parts = records.transpose(*axes, 4), values.astype("<u2").transpose(*axes, 4, 5)
    path.write_bytes(header + b"".join(part.tobytes() for part in parts))
    return path


def spim_xml(shape, loader, setups=1, times=1, affines=(), voxel="0.5 0.5 2"):
    """BigDataViewer's XML. Each view has the same transforms, of which the last comes first."""
    views = "".join(
        f"<ViewSetup><id>{s}</id><name>tile {s}</name>"
        f"<size>{' '.join(map(str, shape[::-1]))}</size>"
        f"<voxelSize><unit>µm</unit><size>{voxel}</size></voxelSize>"
        "<attributes><channel>0</channel></attributes></ViewSetup>"
        for s in range(setups)
    )
    transforms = "".join(
        f'<ViewTransform type="affine"><affine>{a}</affine></ViewTransform>' for a in affines
    )
    registrations = "".join(
        f'<ViewRegistration timepoint="{t}" setup="{s}">{transforms}</ViewRegistration>'
        for t in range(times)
        for s in range(setups)
    )
    return (
        '<?xml version="1.0" encoding="UTF-8"?><SpimData version="0.2">'
        f'<BasePath type="relative">.</BasePath><SequenceDescription><ImageLoader>{loader}'
        f'</ImageLoader><ViewSetups>{views}<Attributes name="channel"><Channel><id>0</id>'
        "<name>488</name></Channel></Attributes></ViewSetups>"
        f'<Timepoints type="pattern"><integerpattern>0-{times - 1}</integerpattern></Timepoints>'
        f"</SequenceDescription><ViewRegistrations>{registrations}</ViewRegistrations></SpimData>"
    )


def zipped(folder, path, method=zipfile.ZIP_STORED, name="{}".format):
    with zipfile.ZipFile(path, "w", method) as archive:
        for file in sorted(folder.rglob("*")):
            archive.write(file, name(file.relative_to(folder)))
    return path


def save_n5(root, key, values, compression="gzip", **attributes):
    dataset = z5py.N5File(root, "a").create_dataset(
        key, data=values, chunks=(2, 8, 16), compression=compression
    )
    for name, value in attributes.items():
        dataset.attrs[name] = value
    return root / key


def edit_json(file, **changes):
    document = json.loads(file.read_text()) | changes
    file.write_text(json.dumps({key: v for key, v in document.items() if v is not None}))
