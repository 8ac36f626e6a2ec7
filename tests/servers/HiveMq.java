import com.hivemq.embedded.EmbeddedHiveMQ;
import java.nio.file.Path;

/** HiveMQ in the working directory. Embedded, it takes clients with no login. */
class HiveMq {
    public static void main(String[] arguments) throws Exception {
        EmbeddedHiveMQ.builder()
                .withConfigurationFolder(Path.of("conf").toAbsolutePath())
                .withDataFolder(Path.of("data").toAbsolutePath())
                .withExtensionsFolder(Path.of("extensions").toAbsolutePath())
                .build()
                .start()
                .join();
        System.out.println("listening");
        Thread.currentThread().join();
    }
}
