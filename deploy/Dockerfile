# Build from the project's root: docker build -f deploy/Dockerfile -t slotwise .
ARG PYTHON_VERSION=3.13

# This stage has a C compiler, so pip compiles the request path with mypyc.
FROM python:${PYTHON_VERSION}-bookworm AS build
WORKDIR /src
COPY . .
ARG SLOTWISE_COMPILE=auto
RUN python -m venv /opt/slotwise && /opt/slotwise/bin/pip install --no-cache-dir .

FROM python:${PYTHON_VERSION}-slim-bookworm
RUN useradd --uid 10001 --user-group --home-dir /data --no-create-home slotwise \
 && install -d -o slotwise -g slotwise -m 0750 /data
COPY --from=build /opt/slotwise /opt/slotwise
COPY deploy/node.conf deploy/sentinel.conf /etc/slotwise/
COPY deploy/container/ /usr/local/bin/
# slotwise-start writes the password to such a file, if there is one.
RUN echo 'include /tmp/slotwise-*.conf' | tee -a /etc/slotwise/node.conf >>/etc/slotwise/sentinel.conf \
 && chmod -R a+rX /etc/slotwise && chmod a+rx /usr/local/bin/slotwise-*
ENV PATH=/opt/slotwise/bin:$PATH
# A number, so that Kubernetes can tell that it is not root.
USER 10001
WORKDIR /data
CMD ["slotwise-start", "node"]
