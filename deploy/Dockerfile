# From the repository's root: docker build -f deploy/Dockerfile -t valetgate:0.1.0 .
FROM rust:1.95-slim-bookworm AS build
WORKDIR /build
COPY . .
RUN cargo build --locked --release \
    && bash deploy/image-root.sh target/release/valetgate /image \
    && chown 65532:65532 /image/var/lib/valetgate

FROM scratch
COPY --from=build /image /
ENV PATH=/usr/local/bin
# A number, so that Kubernetes can verify runAsNonRoot.
USER 65532:65532
WORKDIR /var/lib/valetgate
EXPOSE 8080 9090
ENTRYPOINT ["valetgate"]
CMD ["serve", "--config", "/etc/valetgate/valetgate.yaml"]
