//! Whole exchanges that talk to each other without delay, for what no single part can show.

use std::collections::BTreeMap;

use ratecast_source_node::edge::Outgoing;
use ratecast_store::SavedRun;
use ratecast_wire::TransferId;

use super::*;
use crate::{Event, Output, blame::BAN, job, testing::Memory};

const SOURCE: usize = 0;
const STEP: Duration = Duration::from_millis(10);
const SYMBOL: usize = 64;
const FULL: usize = 16 * SYMBOL;
/// How many frames a node sends in a step.
const FRAMES_A_STEP: usize = 4;

struct Host {
    shared: Shared,
    exchange: Exchange,
    disk: Arc<Memory>,
    /// The hosts that it has links to.
    links: BTreeMap<NodeId, Duration>,
    corrupts: bool,
    events: Vec<Event>,
}

struct Swarm {
    hosts: Vec<Host>,
    blocks: Vec<Vec<u8>>,
}

fn id(host: usize) -> NodeId {
    NodeId(host as u64)
}

impl Swarm {
    /// A source and peers with links and planned edges only along `edges`. Every third block is short.
    fn new(hosts: usize, edges: &[(usize, usize)]) -> Self {
        let (now, mut rng) = (Instant::now(), fastrand::Rng::with_seed(1));
        let lengths = (0..30).map(|block| if block % 3 == 1 { 1 + 31 * block } else { FULL });
        let blocks: Vec<Vec<u8>> = lengths.map(|len| (0..len).map(|_| rng.u8(..)).collect()).collect();
        let geometry = Geometry::new(0, SYMBOL as u16, 16).unwrap();
        let rate = Rate::from_bits_per_second(100_000);
        let host = |own: usize| {
            let (mut shared, disk) = (Shared::new(now, own as u64), Arc::new(Memory::of(blocks.clone())));
            let attempt = Attempt::new(&mut shared, TransferId(1));
            let mut exchange = match own {
                SOURCE => Exchange::at_source(&shared, &attempt, geometry, disk.clone()),
                _ => Exchange::at_peer(&mut shared, &attempt, geometry, disk.clone()),
            };
            let incoming: BTreeMap<_, _> =
                edges.iter().filter(|e| e.1 == own).map(|e| (id(e.0), rate)).collect();
            let outgoing: BTreeMap<_, _> = edges
                .iter()
                .filter(|e| e.0 == own)
                .map(|e| (id(e.1), Outgoing { rate, share: 0.5 }))
                .collect();
            let links = incoming.keys().chain(outgoing.keys()).map(|&node| (node, STEP)).collect();
            let plan = EdgePlan {
                quantum: STEP,
                source: Some(id(SOURCE)),
                incoming,
                outgoing,
                ..EdgePlan::default()
            };
            exchange.apply_plan(&mut shared, &links, plan);
            Host { shared, exchange, disk, links, corrupts: false, events: Vec::new() }
        };
        Self { hosts: (0..hosts).map(host).collect(), blocks }
    }

    fn add(&mut self, host: usize, block: usize, needed: bool) {
        let Host { shared, exchange, .. } = &mut self.hosts[host];
        assert_eq!(
            exchange.add_block(shared, self.blocks[block].len(), needed),
            Ok(BlockIndex(block as u32))
        );
    }

    /// Gives every host the first `count` blocks, and says that these are all.
    fn add_all(&mut self, count: usize, needs: impl Fn(usize, usize) -> bool) {
        for host in 0..self.hosts.len() {
            (0..count).for_each(|block| self.add(host, block, needs(host, block)));
        }
        self.close();
    }

    fn close(&mut self) {
        for Host { shared, exchange, .. } in &mut self.hosts {
            exchange.close_table(shared);
            exchange.close_needs();
        }
    }

    fn bytes(&self, blocks: impl Iterator<Item = usize>) -> u64 {
        blocks.map(|block| self.blocks[block].len() as u64).sum()
    }

    fn step(&mut self) {
        for from in 0..self.hosts.len() {
            for (to, messages, payload) in self.hosts[from].step() {
                let Host { shared, exchange, links, .. } = &mut self.hosts[to.0 as usize];
                for message in messages {
                    exchange.handle_message(shared, links, id(from), message, &payload).unwrap();
                }
            }
        }
    }

    fn run(&mut self, steps: usize) {
        (0..steps).for_each(|_| self.step());
    }

    /// Runs until all are complete.
    fn finish(&mut self) {
        for _ in 0..1000 {
            self.step();
            if self.hosts.iter().all(|host| host.exchange.is_complete()) {
                return;
            }
        }
        panic!(
            "the peers hold only {:?}",
            self.hosts.iter().map(|host| host.exchange.held_bytes()).collect::<Vec<_>>()
        );
    }
}

impl Host {
    fn step(&mut self) -> Vec<(NodeId, Vec<Message>, Bytes)> {
        let Self { shared, exchange, links, .. } = self;
        shared.now += STEP;
        exchange.tick(shared, links);
        exchange.start_disk_work(shared);
        while let Some(output) = shared.outputs.pop_front() {
            match output {
                Output::Job(job) => {
                    let Ok(job::Outcome::Exchange(outcome)) = job.run().outcome else {
                        panic!("a job failed")
                    };
                    exchange.handle_outcome(shared, links, outcome).unwrap();
                }
                Output::Event(event) => self.events.push(event),
                _ => {}
            }
        }
        let mut frames = Vec::new();
        while let Some((_, node)) = exchange.next_to_serve(shared).filter(|_| frames.len() < FRAMES_A_STEP) {
            if let Some((symbols, data)) = exchange.serve(shared, node, 4 * SYMBOL) {
                let mut messages = exchange.take_messages(shared, node);
                messages.push(symbols);
                frames.push((node, messages, if self.corrupts { vec![0; data.len()].into() } else { data }));
            }
        }
        while let Some((_, node)) = exchange.next_to_ask(shared) {
            exchange.ask(shared, node, usize::MAX);
        }
        while let Some(node) = exchange.next_urgent() {
            frames.push((node, exchange.take_messages(shared, node), Bytes::new()));
        }
        frames
    }
}

const MESH: [(usize, usize); 9] = [(0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 1), (2, 3), (3, 1), (3, 2)];
const CHAIN: [(usize, usize); 2] = [(0, 1), (1, 2)];

#[test]
fn a_growing_table_is_relayed_though_peers_hear_of_blocks_at_different_times() {
    let mut swarm = Swarm::new(4, &MESH);
    for block in 0..30 {
        for host in 0..4 {
            swarm.add(host, block, true);
            swarm.step();
        }
        swarm.run(block % 5 * 10);
    }
    swarm.run(300);
    let size = swarm.bytes(0..30);
    assert!(
        swarm.hosts[1..]
            .iter()
            .all(|host| host.exchange.held_bytes() == size && !host.exchange.is_complete())
    );
    assert_eq!(swarm.hosts[SOURCE].exchange.unsent_bytes(), 0);
    let from_source: u64 = swarm.hosts.iter().map(|host| host.exchange.tally().from_source_bytes).sum();
    assert!(from_source < size * 3 / 2, "the source sent {from_source} bytes for {size}");

    swarm.close();
    swarm.run(2);
    assert!(
        swarm.hosts.iter().all(|host| host.exchange.is_complete() && host.exchange.edge_counts() == (0, 0))
    );
}

#[test]
fn peers_with_different_needs_count_only_their_own_and_nobody_fetches_the_rest() {
    let mut swarm = Swarm::new(4, &MESH);
    let needs = |host: usize, block: usize| block < 20 && block.is_multiple_of(host.max(1));
    swarm.add_all(30, needs);
    swarm.finish();
    for host in 1..4 {
        assert_eq!(
            swarm.hosts[host].exchange.held_bytes(),
            swarm.bytes((0..30).filter(|&block| needs(host, block)))
        );
    }
    assert_eq!(swarm.hosts[SOURCE].exchange.unsent_bytes(), swarm.bytes(20..30));
}

#[test]
fn a_complete_peer_relays_blocks_that_it_does_not_need_and_then_lets_its_senders_go() {
    let mut swarm = Swarm::new(3, &CHAIN);
    swarm.add_all(6, |host, block| host == 2 && block < 4);
    assert!(swarm.hosts[1].exchange.is_complete());
    swarm.finish();
    swarm.run(30);
    assert_eq!((swarm.hosts[1].exchange.held_bytes(), swarm.hosts[1].exchange.edge_counts()), (0, (0, 0)));

    let Host { shared, exchange, .. } = &mut swarm.hosts[2];
    exchange.need(shared, BlockIndex(5));
    assert!(!exchange.is_complete());
    swarm.finish();
    assert_eq!(swarm.hosts[2].exchange.held_bytes(), swarm.bytes([0, 1, 2, 3, 5].into_iter()));
}

#[test]
fn what_is_on_disk_of_a_block_that_is_added_late_is_not_fetched() {
    let mut swarm = Swarm::new(2, &CHAIN[..1]);
    swarm.run(10);
    (0..2).for_each(|host| (0..3).for_each(|block| swarm.add(host, block, block != 1)));
    let Host { shared, exchange, disk, .. } = &mut swarm.hosts[1];
    let saved = SavedRun { block: 2, slot: 0, first_id: 0, count: 10, first_hand: true };
    disk.save_runs(&[(saved, swarm.blocks[2][..10 * SYMBOL].to_vec().into())]).unwrap();
    exchange.resume(shared, &Resumed { published: false, blocks: vec![0], runs: vec![saved] });
    swarm.close();
    swarm.finish();
    assert_eq!(swarm.hosts[1].exchange.tally().from_source_bytes, 6 * SYMBOL as u64);
}

#[test]
fn a_banned_sender_is_used_again_when_its_ban_has_expired() {
    let mut swarm = Swarm::new(3, &CHAIN);
    swarm.add_all(3, |_, _| true);
    swarm.hosts[1].corrupts = true;
    swarm.run(500);
    assert_eq!(swarm.hosts[2].events, [Event::Corrupt(id(1))]);

    swarm.hosts[1].corrupts = false;
    swarm.run(500);
    assert!(!swarm.hosts[2].exchange.is_complete());
    swarm.hosts.iter_mut().for_each(|host| host.shared.now += BAN);
    swarm.finish();
}
