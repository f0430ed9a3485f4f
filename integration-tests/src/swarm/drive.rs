//! Feeds the state machines and carries out what they ask for, as the real runtimes do.

use std::time::{Duration, Instant};

use ratecast_coordinator::{self as coordinator, Coordinator};
use ratecast_peer_node::{Event, Node, Output};
use ratecast_transport::Role;
use ratecast_wire::{
    Features, NodeId, Software, Version, Wire, codec,
    control::{Kind, Profile},
    link::{Frame, Message},
};

use super::{
    COORDINATOR, HostStep, SOURCE, Step, Swarm,
    network::{Body, Packet},
};

/// How long a disk job or a planning job takes.
const JOB_TIME: Duration = Duration::from_millis(1);
/// How long a failed attempt to connect takes.
const ATTEMPT_TIME: Duration = Duration::from_secs(1);
/// Tokio's timers have this resolution.
const TIMER_STEP: Duration = Duration::from_millis(1);

impl Swarm {
    pub(super) fn take(&mut self, step: Step) {
        match step {
            Step::Host(host, incarnation, _) if self.hosts[host].incarnation != incarnation => {}
            Step::Host(host, _, step) if self.hosts[host].frozen_until > self.now => {
                self.arrange_for(host, self.hosts[host].frozen_until, step)
            }
            Step::Host(host, _, step) => match self.asleep_until(host) {
                Some(until) => self.arrange_for(host, until, step),
                None => self.take_for(host, step),
            },
            Step::CoordinatorTimer => {
                if self.coordinator_timer.take_if(|due| *due <= self.now).is_some() {
                    self.with_coordinator(|_, _| ());
                }
            }
            Step::Work(run, work) if run == self.coordinator_run => {
                self.with_coordinator(|coordinator, now| coordinator.handle_worked(now, work.run()))
            }
            Step::Work(..) => {}
            Step::Hop(hop, datagram) => self.hop(hop, datagram),
            Step::Arrived(packet) => self.arrive(packet),
            Step::Burst(route) => self.send_bursts(route),
            Step::Acknowledge(route) => self.acknowledge(route),
            Step::TcpAnswer(host, sent, fate) => self.answer_tcp(host, sent, fate),
            Step::Liveness => self.check_liveness(),
            Step::Fault(fault) => self.apply(fault),
        }
    }

    /// When `place` wakes, if it is napping.
    pub(super) fn asleep_until(&mut self, place: usize) -> Option<Instant> {
        let host = self.hosts.get_mut(place)?;
        let node = host.node.as_ref()?;
        host.naps.as_mut()?.asleep_until(self.now, || node.tolerance())
    }

    pub(super) fn deliver(&mut self, Packet { from, to, body, .. }: Packet) {
        let sender = self.hosts.get(from).map(|host| host.id);
        match body {
            Body::Frame(frame) => {
                self.hosts[to].watch.on_frame_in(&frame);
                self.with_node(to, |node, now| node.handle_frame(now, sender.unwrap(), frame).unwrap());
            }
            Body::ToNode(message) => {
                self.hosts[to].watch.on_control(self.now, &message);
                self.with_node(to, |node, now| node.handle_control(now, message));
            }
            Body::ToCoordinator(message) => self.with_coordinator(|coordinator, now| {
                coordinator.handle_message(now, sender.unwrap(), message)
            }),
        }
    }

    pub(super) fn with_node(&mut self, place: usize, input: impl FnOnce(&mut Node, Instant)) {
        let (now, host) = (self.now, &mut self.hosts[place]);
        let Some(node) = &mut host.node else { return };
        input(node, now);
        let (sent, received) = host.watch.wire_totals();
        node.handle_wire(now, sent, received, host.watch.lost_bytes());
        node.advance(now);
        let outputs: Vec<Output> = std::iter::from_fn(|| node.poll_output()).collect();
        if let Some(due) = node.poll_timeout().map(|due| due.max(now + TIMER_STEP))
            && host.timer.is_none_or(|timer| due < timer)
        {
            host.timer = Some(due);
            self.arrange_for(place, due, HostStep::Timer);
        }
        outputs.into_iter().for_each(|output| self.perform(place, output));
    }

    pub(super) fn with_coordinator(&mut self, input: impl FnOnce(&mut Coordinator, Instant)) {
        let (now, Some(coordinator)) = (self.now, &mut self.coordinator) else { return };
        input(coordinator, now);
        coordinator.advance(now);
        let outputs: Vec<_> = std::iter::from_fn(|| coordinator.poll_output()).collect();
        if let Some(due) = coordinator.poll_timeout().map(|due| due.max(now + TIMER_STEP))
            && self.coordinator_timer.is_none_or(|timer| due < timer)
        {
            self.coordinator_timer = Some(due);
            self.arrange(due, Step::CoordinatorTimer);
        }
        for output in outputs {
            match output {
                coordinator::Output::Send(id, message) if self.hosts[self.places[&id]].id == id => {
                    self.pushes.check(id, self.coordinator_run, &message);
                    self.transmit(COORDINATOR, self.places[&id], Body::ToNode(message));
                }
                coordinator::Output::Expel(id, reason) => panic!("{id} was expelled: {reason}"),
                coordinator::Output::Work(work) => {
                    self.arrange(now + JOB_TIME, Step::Work(self.coordinator_run, work))
                }
                coordinator::Output::Save(saved) => {
                    self.saved = (coordinator::Saved::decode(&saved.encode()).unwrap(), now)
                }
                coordinator::Output::Event(coordinator::Event::Ended(status)) => self.ended.push(*status),
                coordinator::Output::Record(_) | coordinator::Output::ReplaceSecret { .. } => {}
                coordinator::Output::Send(..) | coordinator::Output::Event(_) => {}
            }
        }
    }

    fn take_for(&mut self, place: usize, step: HostStep) {
        let host = &mut self.hosts[place];
        match step {
            HostStep::Timer => {
                if host.timer.take_if(|due| *due <= self.now).is_some() {
                    self.with_node(place, |_, _| ());
                }
            }
            HostStep::Job(job) if host.disk_stalled_until > self.now => {
                self.arrange_for(place, self.hosts[place].disk_stalled_until, HostStep::Job(job))
            }
            HostStep::Job(job) => self.with_node(place, |node, now| node.handle_done(now, job.run())),
            HostStep::Join => self.join(place),
            HostStep::Dial(id) => self.dial(place, id),
            HostStep::DialFailed(id) => self.with_node(place, |node, now| node.handle_dial_failed(now, id)),
            HostStep::Measured(id) => {
                let rtt = 2 * self.network.latency;
                self.with_node(place, |node, _| node.handle_rtt(id, rtt));
            }
            HostStep::LinkDown(other) if !self.is_connected(place, other) => {
                let ids: Vec<NodeId> =
                    self.places.iter().filter(|&(_, &at)| at == other).map(|(&id, _)| id).collect();
                self.with_node(place, |node, now| {
                    ids.into_iter().for_each(|id| node.handle_link_down(now, id))
                });
            }
            HostStep::LinkDown(_) => {}
        }
    }

    fn perform(&mut self, place: usize, output: Output) {
        match output {
            Output::Frame(to, frame) if self.hosts[self.places[&to]].id == to => {
                self.send_frame(place, self.places[&to], frame)
            }
            Output::Frame(..) => {}
            Output::Dial(id, _) => {
                self.arrange_for(place, self.now + 4 * self.network.latency, HostStep::Dial(id))
            }
            Output::Close(id) => self.disconnect(place, self.places[&id]),
            Output::Control(message) => self.transmit(place, COORDINATOR, Body::ToCoordinator(message)),
            Output::Job(job) => self.arrange_for(place, self.now + JOB_TIME, HostStep::Job(job)),
            Output::Event(Event::Delivered { transfer, .. }) => {
                self.with_node(place, |node, _| node.handle_hook(transfer, Ok(())))
            }
            Output::Event(Event::Failed(_, reason) | Event::Unreadable(_, reason)) => {
                panic!("host {place} failed: {reason}")
            }
            Output::Event(Event::Starved(..)) => self.hosts[place].watch.counts.starved += 1,
            Output::Event(Event::Corrupt(id)) => {
                assert!(self.hosts[self.places[&id]].corrupts, "host {place} blamed an honest node")
            }
            Output::Event(
                Event::Started { .. } | Event::HeldBack(..) | Event::Recovered(_) | Event::Ended(..),
            ) => {}
        }
    }

    fn send_frame(&mut self, from: usize, to: usize, mut frame: Frame) {
        let host = &mut self.hosts[from];
        let log = self.logs.entry(frame.transfer).or_default();
        if let Some(&Message::Manifest(offset)) =
            frame.messages.last().filter(|_| from == SOURCE && host.watch.is_packed(frame.transfer))
        {
            log.see(offset, &frame.payload);
        }
        host.watch.check_frame_out(&frame, |content, block| match content.packing {
            _ if from == SOURCE => true,
            Some(_) => host.disk.chunks(content.id).has_block(block, &log.rows[block as usize]),
            None => host.disk.has_block(content.id, block),
        });
        if host.corrupts && matches!(frame.messages.last(), Some(Message::Symbols(..))) {
            let mut bytes = frame.payload.to_vec();
            bytes[self.rng.usize(..frame.payload.len())] ^= 0x40;
            frame.payload = bytes.into();
        }
        let time = self.now.saturating_duration_since(self.start);
        self.trace.update(&codec::encode(&(time, from, to, frame.encode(Version::LATEST))));
        self.transmit(from, to, Body::Frame(frame));
    }

    fn join(&mut self, place: usize) {
        if !self.can_talk(place, COORDINATOR) {
            return self.arrange_for(place, self.now + ATTEMPT_TIME / 4, HostStep::Join);
        }
        self.connect(place, COORDINATOR);
        let host = &mut self.hosts[place];
        host.vouched = true;
        let (id, spec) = (host.id, &host.spec);
        let profile = Profile {
            name: spec.name.clone(),
            kind: spec.kind,
            caps: spec.caps,
            addresses: Vec::new(),
            advertised: false,
            incarnation: host.incarnation,
            software: Software {
                features: if spec.released { Features::NONE } else { Features::SUPPORTED },
                ..Software::current()
            },
        };
        let role = if spec.kind == Kind::Source { Role::Publish } else { Role::Plain };
        let address = ([192, 0, 2, 1], place as u16).into();
        self.with_coordinator(|coordinator, now| {
            coordinator.handle_join(now, id, Some(role), profile, address).unwrap()
        });
        self.with_node(place, |node, _| node.handle_joined(Features::SUPPORTED));
    }

    fn dial(&mut self, place: usize, id: NodeId) {
        let other = self.places[&id];
        if self.hosts[other].id != id || !self.hosts[other].vouched || !self.can_talk(place, other) {
            return self.arrange_for(place, self.now + ATTEMPT_TIME, HostStep::DialFailed(id));
        }
        self.connect(place, other);
        let rtt = 2 * self.network.latency + self.network.handshake_lag;
        for (host, remote) in [(place, id), (other, self.hosts[place].id)] {
            self.with_node(host, |node, now| node.handle_link_up(now, remote, rtt));
            self.arrange_for(host, self.now + 2 * rtt, HostStep::Measured(remote));
        }
    }
}
