# One image for every role. Build it from the top of the repository:
#   docker build -f deploy/Dockerfile -t rsnag .

# Any glibc image with sh and with Python 3.11 or later, including venv.
ARG BASE_IMAGE=python:3.11-slim

FROM ${BASE_IMAGE} AS build
# Optional parts beside the file formats, as in --build-arg EXTRAS=torch.
ARG EXTRAS=""
COPY . /source
RUN python3 -m venv /opt/rsnag \
 && /opt/rsnag/bin/pip install --no-cache-dir --constraint /source/requirements-dev.txt \
        "/source[formats${EXTRAS:+,$EXTRAS}]" \
 && install -m 755 /source/deploy/prepare-demo.sh /opt/rsnag/bin/prepare-demo

FROM ${BASE_IMAGE}
COPY --from=build /opt/rsnag /opt/rsnag
# A new volume takes the owner of the folder it is mounted on, which lets this user write to it.
RUN install -d -o 10001 -g 10001 /results \
        /demo/secrets/coordinator /demo/secrets/worker-1 /demo/secrets/worker-2 \
        /demo/secrets/worker-3 /demo/shards/1 /demo/shards/2 /demo/shards/3
ENV PATH=/opt/rsnag/bin:$PATH HOME=/tmp
USER 10001:10001
WORKDIR /results
EXPOSE 7070
ENTRYPOINT ["rsnag"]
CMD ["--help"]
