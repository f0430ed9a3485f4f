# A coordinator, a source and any number of peers, on a network with no way out. See docs/deploy.md.
#
#   packaging/build-image
#   export RATECAST_SEND=/path/to/file-or-folder
#   docker compose up --detach --scale peer=4
#   docker compose exec coordinator ratecast status --watch

x-node: &node
  image: ${RATECAST_IMAGE:-ratecast:latest}
  networks: [swarm]
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

x-after-coordinator: &after-coordinator
  coordinator:
    condition: service_healthy

services:
  coordinator:
    <<: *node
    command: [coordinator]
    environment:
      RATECAST_STATE_DIR: /data/coordinator
      # A name, so that tickets outlive this container's address.
      RATECAST_ADVERTISE: coordinator
      RATECAST_HTTP: ":7401"
      RATECAST_WRITE_TICKET: /tickets/plain/ticket
      RATECAST_WRITE_PUBLISH_TICKET: /tickets/publish/ticket
      # For `status`, `ls`, `set` and the like in this container.
      RATECAST_TICKET_FILE: /tickets/publish/ticket
    volumes:
      - state:/data
      - plain-ticket:/tickets/plain
      - publish-ticket:/tickets/publish
    healthcheck:
      test: [CMD, ratecast, status]
      interval: 3s
      timeout: 10s
      retries: 5

  source:
    <<: *node
    command: [source, "/send/${RATECAST_SEND:?set it to the path of the file or folder to send}"]
    depends_on: *after-coordinator
    # It exits when its transfer is cancelled, and starting it again then would undo the cancel.
    restart: "no"
    # Lets it read files that only their owner may. They are mounted read-only.
    cap_add: [DAC_OVERRIDE]
    environment:
      RATECAST_NAME: source
      RATECAST_TICKET_FILE: /tickets/publish/ticket
      RATECAST_UP: ${RATECAST_SOURCE_UP:-}
    volumes:
      - publish-ticket:/tickets/publish:ro
      # The whole path is repeated so that its last component, the name that it arrives under, is kept.
      - type: bind
        source: ${RATECAST_SEND}
        target: /send/${RATECAST_SEND}
        read_only: true

  peer:
    <<: *node
    command: [peer]
    depends_on: *after-coordinator
    environment:
      RATECAST_OUT: /data
      RATECAST_UPDATE: "yes"
      RATECAST_TICKET_FILE: /tickets/plain/ticket
      RATECAST_UP: ${RATECAST_PEER_UP:-}
      RATECAST_DOWN: ${RATECAST_PEER_DOWN:-}
    volumes:
      - plain-ticket:/tickets/plain:ro
      # Without a name, each peer has a volume of its own. It holds the peer's key and partial data too.
      - /data

networks:
  swarm:
    internal: true

volumes:
  state:
  plain-ticket:
  publish-ticket:
