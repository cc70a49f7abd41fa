# Any Debian-like image with a Python that pyproject.toml allows and its venv module will do.
ARG BASE_IMAGE=python:3.11.13-slim-bookworm

FROM ${BASE_IMAGE} AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /src

# The dependencies get a layer of their own, which a change to the source leaves alone.
COPY pyproject.toml constraints.txt ./
RUN python3 -m venv /opt/blindbeam \
    && python3 -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" > requirements.txt \
    && /opt/blindbeam/bin/pip install --constraint constraints.txt --requirement requirements.txt

COPY . .
RUN /opt/blindbeam/bin/pip install --no-deps .


FROM ${BASE_IMAGE}
# Any other user id may run it too, as OpenShift and `docker run --user` do.
RUN useradd --uid 10001 blindbeam \
    && install -d -m 1777 /home/blindbeam /var/cache/blindbeam
COPY --from=build /opt/blindbeam /opt/blindbeam
ENV PATH=/opt/blindbeam/bin:$PATH \
    HOME=/home/blindbeam \
    PYTHONUNBUFFERED=1 \
    NUMBA_CACHE_DIR=/var/cache/blindbeam \
    BLINDBEAM_HOST=0.0.0.0 \
    BLINDBEAM_PORT=8000
USER 10001
WORKDIR /home/blindbeam

# These kernels are for the processor that builds. On another, the first start compiles its own beside them.
RUN umask 0 && blindbeam compile

EXPOSE 8000
HEALTHCHECK --interval=5s --timeout=4s --start-period=300s \
    CMD ["python", "-c", "import http.client as h, os, sys; c = h.HTTPConnection('127.0.0.1', int(os.environ['BLINDBEAM_PORT']), 3); c.request('GET', '/readyz'); sys.exit(c.getresponse().status != 200)"]
CMD ["blindbeam", "serve"]
