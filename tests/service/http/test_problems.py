from mirec.redis.keys import Keys


def test_an_unexpected_fault_gets_a_bland_reply_and_one_trace(start_server, write_settings, valkey):
    settings = write_settings("[feeds.home.channels.videos]\n")
    server = start_server("serve", "--config", settings, env={"MIREC_REDIS_URL": valkey.url})
    valkey.client.lpush(Keys("mirec").feed("home", "audit"), b"\x01not what mirec stored")
    reply = server.http.get("/v1/feeds/home/audit")
    assert (reply.status_code, reply.headers["content-type"]) == (500, "application/problem+json")
    assert "stored" not in reply.text
    server.stop()
    assert server.output().count("Traceback") == 1
