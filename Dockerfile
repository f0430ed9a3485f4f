# Build this with packaging/build-image, which first lays out target/image: a static binary in /usr/local/bin,
# and /data and /tmp, which any user can write to. No base image is needed, and so no registry.
FROM scratch
COPY target/image/ /
ENV PATH=/usr/local/bin
WORKDIR /data
EXPOSE 7400/udp
ENTRYPOINT ["/usr/local/bin/ratecast"]
CMD ["--help"]
