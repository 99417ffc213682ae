import java.io.OutputStream;
import java.nio.file.Files;
import java.nio.file.Path;
import loci.common.DebugTools;
import loci.formats.ImageReader;
import loci.formats.MetadataTools;
import loci.formats.ome.OMEXMLMetadata;

/** Arguments: a folder, and files. Writes what Fiji and QuPath would see of each into the folder. */
public class BioFormatsDump {
    public static void main(String[] arguments) throws Exception {
        DebugTools.setRootLevel("ERROR");
        for (int number = 1; number < arguments.length; number++) {
            dump(arguments[number], Path.of(arguments[0], Integer.toString(number)).toString());
        }
    }

    /** STEM.xml has the metadata, STEM.txt a line for each level, and STEM.raw their planes. */
    static void dump(String file, String stem) throws Exception {
        OMEXMLMetadata metadata = (OMEXMLMetadata) MetadataTools.createOMEXMLMetadata();
        try (ImageReader reader = new ImageReader();
                OutputStream raw = Files.newOutputStream(Path.of(stem + ".raw"))) {
            reader.setFlattenedResolutions(false);
            reader.setMetadataStore(metadata);
            reader.setId(file);
            StringBuilder lines = new StringBuilder(reader.getFormat() + "\n");
            for (int series = 0; series < reader.getSeriesCount(); series++) {
                reader.setSeries(series);
                for (int level = 0; level < reader.getResolutionCount(); level++) {
                    reader.setResolution(level);
                    lines.append(String.format("%d %b %b %d %d %d %d %d %d%n", series,
                        reader.isLittleEndian(), reader.isInterleaved(), reader.getSizeT(),
                        reader.getEffectiveSizeC(), reader.getSizeZ(), reader.getRGBChannelCount(),
                        reader.getSizeY(), reader.getSizeX()));
                    writePlanes(reader, raw);
                }
            }
            Files.writeString(Path.of(stem + ".txt"), lines);
            Files.writeString(Path.of(stem + ".xml"), metadata.dumpXML());
        }
    }

    static void writePlanes(ImageReader reader, OutputStream raw) throws Exception {
        for (int t = 0; t < reader.getSizeT(); t++) {
            for (int c = 0; c < reader.getEffectiveSizeC(); c++) {
                for (int z = 0; z < reader.getSizeZ(); z++) {
                    raw.write(reader.openBytes(reader.getIndex(z, c, t)));
                }
            }
        }
    }
}
