# Build from the repository's root: docker build -f docker/Dockerfile -t streammatch:0.1.0 .

# The full image has the C compiler that the hot modules need; the final one has none.
FROM python:3.11-bookworm AS build
WORKDIR /source
COPY pyproject.toml setup.py constraints.txt README.md ./
COPY streammatch streammatch
RUN python -m venv /opt/streammatch \
    && /opt/streammatch/bin/pip install --no-cache-dir --constraint constraints.txt '.[avro,protobuf]'

FROM python:3.11-slim-bookworm
# protoc, for schema registries that hand out Protobuf schemas only as text.
# hadolint ignore=DL3008
RUN apt-get update && apt-get install -y --no-install-recommends protobuf-compiler \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /opt/streammatch /opt/streammatch
ENV PATH=/opt/streammatch/bin:$PATH MPLCONFIGDIR=/tmp
USER 10001:10001
EXPOSE 9464
ENTRYPOINT ["streammatch"]
CMD ["run", "--config", "/etc/streammatch/config.toml"]
