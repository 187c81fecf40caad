"""uvicorn and nothing else: an ASGI function that parses the JSON it is sent, and answers 202."""

import json
import sys

import uvicorn


async def app(scope, receive, send):
    body = json.dumps({"id": json.loads((await receive())["body"])["id"]}).encode()
    headers = [(b"content-type", b"application/json"), (b"content-length", b"%d" % len(body))]
    await send({"type": "http.response.start", "status": 202, "headers": headers})
    await send({"type": "http.response.body", "body": body})


uvicorn.run(app, port=int(sys.argv[1]), lifespan="off", log_level="error", access_log=False)
