# From the top of the checkout: docker build -f docker/Dockerfile -t fogbroker:0.3.0 .

# Any Debian with Python 3.11 or later, and its venv module, will do.
ARG BASE_IMAGE=python:3.11-slim-bookworm

FROM ${BASE_IMAGE} AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /src
COPY requirements/build.txt requirements/runtime.txt ./
# pip and the build tools have an environment of their own, which is left behind.
RUN python3 -m venv /opt/build \
    && python3 -m venv --without-pip /opt/fogbroker \
    && /opt/build/bin/pip install --no-deps --require-hashes -r build.txt \
    && /opt/build/bin/pip --python /opt/fogbroker/bin/python \
        install --no-deps --require-hashes -r runtime.txt
COPY . .
RUN /opt/build/bin/pip wheel --no-deps --no-build-isolation --wheel-dir dist . \
    && /opt/build/bin/pip --python /opt/fogbroker/bin/python install --no-deps dist/*.whl

FROM ${BASE_IMAGE}
LABEL org.opencontainers.image.title="fogbroker" org.opencontainers.image.licenses="MIT"
RUN groupadd --gid 10001 fogbroker \
    && useradd --no-log-init --uid 10001 --gid 10001 --home-dir /var/lib/fogbroker fogbroker \
    && install -d -o 10001 -g 10001 /var/lib/fogbroker
COPY --from=build /opt/fogbroker /opt/fogbroker
# One thread for the linear algebra, which would otherwise start one for each core of the host.
ENV PATH=/opt/fogbroker/bin:/usr/local/bin:/usr/bin:/bin \
    FOGBROKER_HTTP=0.0.0.0:9464 \
    MPLCONFIGDIR=/tmp/matplotlib \
    OMP_NUM_THREADS=1
# The default journal is fogbroker.db, in this folder.
WORKDIR /var/lib/fogbroker
USER 10001:10001
EXPOSE 9464
ENTRYPOINT ["fogbroker"]
CMD ["serve", "/etc/fogbroker/fogbroker.toml"]
