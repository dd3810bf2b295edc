import java.io.ByteArrayInputStream;
import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpRequest.BodyPublishers;
import java.net.http.HttpResponse.BodyHandlers;

/** Posts a body in three ways with Java's default client, which offers `Upgrade: h2c`. Prints each reply. */
public class Rank {
    public static void main(String[] arguments) throws Exception {
        var url = URI.create(arguments[0]);
        var body = arguments[1].getBytes();
        var client = HttpClient.newHttpClient();
        var requests = new HttpRequest.Builder[] {
            HttpRequest.newBuilder(url).POST(BodyPublishers.ofByteArray(body)),
            HttpRequest.newBuilder(url).POST(BodyPublishers.ofInputStream(() -> new ByteArrayInputStream(body))),
            HttpRequest.newBuilder(url).POST(BodyPublishers.ofByteArray(body)).expectContinue(true),
        };
        for (var request : requests) {
            System.out.println(client.send(request.build(), BodyHandlers.ofString()).body());
        }
    }
}
