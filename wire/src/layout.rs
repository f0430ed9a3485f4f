//! Where each field and message goes on the wire. Renaming or reordering the types' own fields changes nothing here.
//!
//! What stands before a `+` never changes. To add a field, append `tag: field` after the `+`, with a tag that the
//! record has never used. Its default value must mean "the other side did not say". To add a message, append
//! `number: Variant { fields },` in the same way. Then add a sample to `tests/golden.rs`.

use ratecast_proto::codec::{self, DecodeError};

use crate::{
    ContentId, Features, NodeId, Software, TransferId, Version, Wire,
    control::*,
    encoding::{
        Extensions, expect_end, fixed, malformed, messages, put_sized, record, take_extensions, take_sized,
    },
    fleet::*,
    link::*,
    status::*,
    symbols::Run,
    units::Rate,
};

fixed!(NodeId, TransferId, ContentId, Rate, Run);
fixed!(Secret, Voucher, Kind, Caps, Measure, Stage, Duty, Edge, Stamp, Provenance);
fixed!(LinkStatus, TransferState, PeerState, Bottleneck, EdgeStatus, EpochStatus);

// Openings.
record!(Hello { secret, profile } + {});
record!(Profile { name, kind, caps, addresses, advertised, incarnation } + { 1: software });
record!(Welcome { voucher } + { 1: software });
record!(Greeting { voucher, incarnation } + { 1: software });
record!(Software { version, features } + {});

// Control.
record!(Content { id, name, size, manifest_len } + { 1: packing });
record!(Packing { key } + { 1: expected });
record!(Terms { policy, wait_for, to, standing, patience } + { 1: fleet, 9: siblings });
record!(Change { weight, up, down } + {});
record!(Report { up, down, transfers } + {});
record!(Progress { stage, held_bytes, tally, inflows } + {
    1: needed_bytes, 2: packed_bytes, 3: holds_pack, 4: set_aside, 5: edition
});
record!(Tally { from_source_bytes, from_peers_bytes, repair_symbols, wasted_bytes } + { 1: reused_bytes });
record!(Plan { transfer, content, epoch, source, duty, source_symbols_only, quantum, edges, fallbacks } + {});

messages!(ToCoordinator {
    0: Publish(content, terms),
    1: Withdraw(content, reason),
    2: Report(report),
    3: Unreachable(node),
    4: Reachable(node),
    5: Corrupt(node),
    6: Status,
    7: Set { peer, change },
    8: Cancel(transfer),
} + {
    9: Wants { transfer, key, answered, chunks },
    16: Scanned { outline, content },
    17: Copies { from, until, copies },
    18: CannotStandIn { content, reason },
    19: Deleted { name, error },
    20: List { name },
    21: History { name },
    22: Remove { name, delete },
    23: Forget { peer },
    24: Revoke { peer },
    25: RevokeTicket { publish },
});

messages!(ToNode {
    0: Contacts(contacts),
    1: Plan(plan),
    2: End(transfer, reason),
    3: Caps(caps),
    4: Progress(content, status),
    5: Declined(content, reason),
    6: Status(status),
    7: Answer(answer),
} + {
    8: Pack { transfer, key, groups },
    9: NeedsPlain { content, peers },
    15: Bundle { transfers, paths },
    16: Remark { text },
    17: Barred { nodes },
    18: StandIn { name, content },
    19: Delete { name },
    20: Listing { listing },
    21: History { transfers },
    22: Removed { copies },
    23: Revoked { name, node, unaware },
    24: NewTicket { secret, addresses, unaware },
    25: Forgotten { peers },
});

// The fleet.
record!(FleetTerms { all, keep, catch_up } + {});
record!(HeldCopy { name, content } + {});
record!(KnownPeer { name, id, online, last_seen } + {});
record!(Spread { name, kept, current, stale, missing } + {});
record!(Listing { peers, items } + {});
record!(Item { name, content, bytes, sent_at, kept, deleting, other_versions, holdings, errors } + {});
record!(Deletion { name, id, error } + {});
record!(
    PastTransfer {
        transfer,
        file,
        content,
        bytes,
        started_at,
        seconds,
        ok,
        error,
        source,
        catch_up,
        copies,
        failed,
        absent
    } + {}
);

// Status.
record!(Status { nodes, transfers } + { 1: version, 2: absent, 3: items });
record!(NodeStatus { id, name, source, address, weight, up, down, corrupt } + { 1: version });
record!(TransferStatus {
    id, name, bytes, policy, state, error, source, waiting_for, seconds, weighted_mean_seconds, planned_seconds,
    bound_seconds, epochs, bottleneck, peers, edges, history
} + {
    1: packed_bytes, 2: joined, 3: unmatched, 4: absent
});
record!(PeerStatus {
    id, name, weight, state, error, held_bytes, rate, planned_rate, seconds, planned_seconds, eta_seconds,
    from_source_bytes, from_peers_bytes, repair_symbols, wasted_bytes, corrupt
} + {
    1: address, 2: needed_bytes, 3: reused_bytes, 4: set_aside
});

// Links.
record!(Frame { stamp, transfer, messages } + {} unsent payload);

messages!(
    Message {
        0: Subscribe,
        1: Unsubscribe,
        2: Lacks(blocks, count),
        3: Take(run),
        4: Decline(count),
        5: Request(run),
        6: RequestFresh { blocks, count },
        7: Finishing,
        8: Cancel,
        9: Tainted(run),
        10: RequestManifest(part),
        11: Ready,
        12: Accepted,
        13: Gone,
        14: Has(blocks),
        15: Lost(block),
        16: Offer(run),
        17: Granted { run, next_fresh },
        18: Refused(run),
        19: Symbols(run, provenance),
        20: Manifest(offset),
    } + {}
);

impl Wire for Features {
    fn put(&self, out: &mut Vec<u8>, version: Version) {
        self.0.put(out, version);
    }

    fn take(input: &mut &[u8], version: Version) -> Result<Self, DecodeError> {
        u64::take(input, version).map(Self)
    }
}

impl Wire for Timestamp {
    fn put(&self, out: &mut Vec<u8>, version: Version) {
        self.0.put(out, version);
    }

    fn take(input: &mut &[u8], version: Version) -> Result<Self, DecodeError> {
        u64::take(input, version).map(Self)
    }
}

/// One number, since a listing has one of these for every pair of a peer and a name.
impl Wire for Holding {
    fn put(&self, out: &mut Vec<u8>, version: Version) {
        let number = match *self {
            Self::Unconcerned => 0,
            Self::Missing => 1,
            Self::Current => 2,
            Self::Stale(place) => place.saturating_add(3),
        };
        number.put(out, version);
    }

    fn take(input: &mut &[u8], version: Version) -> Result<Self, DecodeError> {
        Ok(match u32::take(input, version)? {
            0 => Self::Unconcerned,
            1 => Self::Missing,
            2 => Self::Current,
            number => Self::Stale(number - 3),
        })
    }
}
