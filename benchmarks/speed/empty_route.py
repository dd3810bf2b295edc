"""A FastAPI route that only reads the body. It gives a lower bound on any FastAPI service's cost."""

import argparse

import uvicorn
from fastapi import FastAPI, Request, Response

app = FastAPI()


@app.post("/v1/feeds/home/rank")
@app.get("/health")
async def nothing(request: Request) -> Response:
    await request.body()
    return Response(b"{}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--port", type=int)
    uvicorn.run(app, port=parser.parse_args().port, log_level="warning")
