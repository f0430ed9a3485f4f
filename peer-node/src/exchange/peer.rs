//! A peer's side of an exchange. It passes events between the five parts, which do not call each other.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use ratecast_source_node::{
    DiskError, Outbound, Server,
    edge::{EdgePlan, FromReceiver, FromSender, OpenLinks, Violation},
};
use ratecast_store::Resumed;
use ratecast_wire::{
    Geometry, NodeId,
    blocks::{BlockIndex, BlockTable, BlockTableError, SymbolRun},
    control::{Duty, Tally, ToCoordinator},
    link::{Message, Provenance},
    symbols::ID_LIMIT,
};

use super::{Env, Outcome, drought::Drought};
use crate::{
    Download, Event,
    assembler::{Assembler, Decoded, Work, Worked},
    blame::{Blame, Verdict},
    fetcher::{Ask, Fetcher},
    ledger::{Ledger, Receipt, Scope},
    picker::{Picker, Turn, View},
};

/// The most neighbours outside the plan that are asked in a drought.
const MAX_UNPLANNED_SENDERS: usize = 32;

pub(super) struct Peer {
    pub(super) server: Server,
    fetcher: Fetcher,
    picker: Picker,
    assembler: Assembler,
    blame: Blame,
    download: Arc<dyn Download>,
    plan: EdgePlan,
    /// Whether it has a use for incoming edges.
    fetching: bool,
    drought: Drought,
    tally: Tally,
}

impl Peer {
    pub(super) fn new(env: &mut Env<'_>, geometry: Geometry, download: Arc<dyn Download>) -> Self {
        let (now, table) = (env.shared.now, BlockTable::new(geometry));
        Self {
            server: Server::new(env.attempt.transfer(), &table),
            fetcher: Fetcher::new(now, &table),
            picker: Picker::new(now, &mut env.shared.rng),
            assembler: Assembler::new(now, Ledger::new(table)),
            blame: Blame::default(),
            download,
            plan: EdgePlan::default(),
            fetching: true,
            drought: Drought::new(now),
            tally: Tally::default(),
        }
    }

    pub(super) fn ledger(&self) -> &Ledger {
        self.assembler.ledger()
    }

    pub(super) fn fetcher(&self) -> &Fetcher {
        &self.fetcher
    }

    pub(super) fn fetcher_mut(&mut self) -> &mut Fetcher {
        &mut self.fetcher
    }

    pub(super) fn tally(&self) -> Tally {
        self.tally
    }

    pub(super) fn pending_bytes(&self) -> usize {
        self.assembler.pending_bytes()
    }

    pub(super) fn add_block(&mut self, len: usize) -> Result<BlockIndex, BlockTableError> {
        let block = self.assembler.ledger_mut().add_block(len)?;
        // A receiver may have said already that it lacks the block.
        self.fetcher.wake_minters();
        Ok(block)
    }

    pub(super) fn need(&mut self, env: &mut Env<'_>, block: BlockIndex) {
        let now = env.shared.now;
        if self.ledger().needs().are_met() {
            self.drought.reset(now);
        }
        if self.ledger().wanted(Scope::Needed).is_empty() {
            self.picker.expect_demand(now);
        }
        self.assembler.ledger_mut().need(block);
        self.fetcher.handle_new_need(&mut env.fetching(&mut self.assembler));
    }

    pub(super) fn close_table(&mut self, now: Instant) {
        self.assembler.ledger_mut().close_table();
        self.fetcher.review_minters(now, self.assembler.ledger().table());
    }

    pub(super) fn close_needs(&mut self) {
        self.assembler.ledger_mut().close_needs();
    }

    pub(super) fn resume(&mut self, env: &mut Env<'_>, resumed: &Resumed) {
        for block in resumed.blocks.iter().copied().map(BlockIndex) {
            if self.assembler.ledger_mut().resume_block(block) {
                self.announce(env, block);
            }
        }
        for of_block in resumed.runs.chunk_by(|a, b| a.block == b.block) {
            of_block.iter().for_each(|saved| self.assembler.ledger_mut().resume_run(saved));
            self.offer(env, BlockIndex(of_block[0].block));
        }
    }

    pub(super) fn apply_plan(&mut self, env: &mut Env<'_>, links: &impl OpenLinks, plan: EdgePlan) {
        self.assembler.set_source(plan.source);
        self.fetcher.apply_plan(&mut env.fetching(&mut self.assembler), &plan);
        self.plan = plan;
        self.fetching = self.has_use_for_symbols();
        self.follow_plan(env, links);
    }

    pub(super) fn handle_link_up(&mut self, env: &mut Env<'_>, links: &impl OpenLinks, node: NodeId) {
        self.fetcher.handle_link_up(&mut env.fetching(&mut self.assembler), links, node);
    }

    pub(super) fn handle_link_down(&mut self, node: NodeId) {
        self.fetcher.handle_link_down(self.assembler.ledger_mut(), node);
    }

    pub(super) fn handle_receiver(
        &mut self,
        env: &mut Env<'_>,
        links: &impl OpenLinks,
        from: NodeId,
        message: FromReceiver,
    ) -> Result<(), Violation> {
        if let FromReceiver::Tainted(run) = message
            && self.server.receiver(from).is_some()
        {
            self.handle_tainted(env, from, run);
        }
        self.server.handle(&mut env.serving(), &mut self.assembler, links, from, message)?;
        if !self.fetching && self.server.receiver(from).is_some_and(|edge| self.could_relay_more_to(edge)) {
            self.review_fetching(env, links);
        }
        self.fetch_if_short();
        Ok(())
    }

    pub(super) fn handle_sender(&mut self, env: &mut Env<'_>, from: NodeId, message: FromSender) {
        self.fetcher.handle(&mut env.fetching(&mut self.assembler), from, &message);
        if let FromSender::Symbols { run, provenance, data } = message {
            self.store(env, run, &data, Receipt { from, provenance, at: env.shared.now });
        }
    }

    /// Makes one request of `sender` if there is any to make, of about `bytes` at most, and returns its size.
    pub(super) fn ask(&mut self, env: &mut Env<'_>, sender: NodeId, bytes: usize) -> usize {
        let Some(ask) = self.choose(env, sender, bytes) else {
            self.fetcher.sleep(sender);
            return 0;
        };
        self.picker.note(env.shared.now, &ask);
        self.fetcher.request(&mut env.fetching(&mut self.assembler), sender, ask)
    }

    pub(super) fn serve(
        &mut self,
        env: &mut Env<'_>,
        node: NodeId,
        bytes: usize,
    ) -> Option<(Message, Bytes)> {
        let answer = self.server.serve(&mut env.serving(), &mut self.assembler, node, bytes);
        self.assembler.take_reloads().into_iter().for_each(|work| self.spawn(env, work));
        self.fetch_if_short();
        answer
    }

    pub(super) fn take_lacks(&mut self, now: Instant, node: NodeId) -> Vec<Message> {
        self.fetcher.take_lacks(now, self.assembler.ledger(), node)
    }

    pub(super) fn start_disk_work(&mut self, env: &mut Env<'_>) {
        self.assembler
            .start_work(env.shared.now, &self.blame)
            .into_iter()
            .for_each(|work| self.spawn(env, work));
    }

    pub(super) fn handle_worked(&mut self, env: &mut Env<'_>, links: &impl OpenLinks, worked: Worked) {
        self.assembler.finish(&worked);
        self.server.retry_blocked();
        match worked {
            Worked::Decoded(block, decoded) => self.handle_decoded(env, links, block, decoded),
            Worked::Reloaded(_, None) => self.fetcher.wake_all(),
            Worked::Reloaded(..) | Worked::Saved(_) => {}
        }
    }

    pub(super) fn handle_unreadable(&mut self, env: &mut Env<'_>, block: BlockIndex, error: &DiskError) {
        tracing::warn!("a block can no longer be served: {error}");
        self.assembler.mark_unreadable(block);
        self.server.announce_lost(&mut env.serving(), block);
    }

    pub(super) fn tick(&mut self, env: &mut Env<'_>, links: &impl OpenLinks, max_delay: Duration) {
        self.review_fetching(env, links);
        self.fetcher.tick(&mut env.fetching(&mut self.assembler), links, max_delay);
        for block in self.assembler.ledger_mut().shed(self.plan.duty == Duty::Receive) {
            self.server.forget_offers(block);
        }
        for node in self.blame.expire_bans(env.shared.now) {
            tracing::debug!(sender = %node, "the ban has expired");
            if let Some(&rate) = self.plan.incoming.get(&node).filter(|_| self.fetching) {
                self.fetcher.activate(&mut env.fetching(&mut self.assembler), links, node, Some(rate));
            }
        }
        self.check_drought(env, links);
    }

    pub(super) fn leave(&mut self, env: &mut Env<'_>) {
        self.fetcher.close_all(&mut env.fetching(&mut self.assembler));
    }

    fn spawn(&self, env: &mut Env<'_>, work: Work) {
        let download = self.download.clone();
        env.attempt.spawn(env.shared, move || Ok(Outcome::Worked(work.run(&*download)?)));
    }

    fn choose(&mut self, env: &mut Env<'_>, sender: NodeId, bytes: usize) -> Option<Ask> {
        let (now, batching) = (env.shared.now, self.fetcher.batching());
        let most = (bytes / batching.symbol_size).clamp(1, ID_LIMIT as usize) as u32;
        let turn = Turn { sender, batch: self.fetcher.sender(sender)?.batch(batching).min(most), most };
        let retry = self.picker.retry(self.view(now), &mut env.shared.rng, turn);
        if retry.is_some() || self.blame.is_inquiring(now) {
            return retry;
        }
        let offered = self.fetcher.next_offered(
            &mut env.fetching(&mut self.assembler),
            sender,
            most.min(2 * turn.batch),
        );
        offered.map(Ask::Take).or_else(|| self.picker.pick(self.view(now), &mut env.shared.rng, turn))
    }

    fn view(&self, now: Instant) -> View<'_> {
        View { now, plan: &self.plan, ledger: self.ledger(), fetcher: &self.fetcher, server: &self.server }
    }

    fn store(&mut self, env: &mut Env<'_>, run: SymbolRun, data: &Bytes, receipt: Receipt) {
        let banned = self.blame.is_banned(receipt.from);
        let kept = if banned { 0 } else { self.assembler.ledger_mut().store(run, data, receipt) };
        match self.plan.source == Some(receipt.from) {
            true => self.tally.from_source_bytes += data.len() as u64,
            false => self.tally.from_peers_bytes += data.len() as u64,
        }
        self.count_waste(run.count - kept);
        if self.ledger().table().is_repair(run) {
            self.tally.repair_symbols += u64::from(run.count);
        }
        if kept > 0 && self.ledger().needs().contains(run.block) {
            self.drought.reset(receipt.at);
        }
        if kept > 0 && receipt.provenance == Provenance::Minted {
            self.offer(env, run.block);
        }
    }

    fn count_waste(&mut self, symbols: u32) {
        self.tally.wasted_bytes += self.fetcher.batching().bytes(symbols) as u64;
    }

    fn offer(&mut self, env: &mut Env<'_>, block: BlockIndex) {
        self.server.offer(&mut env.serving(), &self.assembler, block);
        self.fetch_if_short();
    }

    fn announce(&mut self, env: &mut Env<'_>, block: BlockIndex) {
        let complete = self.ledger().needs().is_complete();
        self.blame.close_case(block);
        self.server.announce(&mut env.serving(), block, complete);
    }

    fn fetch_if_short(&mut self) {
        if self.server.take_shortage() {
            self.fetcher.wake_minters();
        }
    }

    /// A peer that is complete goes on fetching while its planned receivers lack blocks that it does not hold, and
    /// while such blocks may still be added.
    fn has_use_for_symbols(&self) -> bool {
        !self.ledger().needs().is_complete()
            || (!self.ledger().table().is_closed() && !self.plan.outgoing.is_empty())
            || self.server.planned_receivers().any(|(_, edge)| self.could_relay_more_to(edge))
    }

    fn could_relay_more_to(&self, receiver: &Outbound) -> bool {
        receiver.flow().is_planned()
            && !receiver.lacking().ranges().all(|blocks| self.ledger().verified().covers(blocks))
    }

    /// Opens or closes the incoming edges, if the peer has come to have a use for them or has ceased to.
    fn review_fetching(&mut self, env: &mut Env<'_>, links: &impl OpenLinks) {
        if self.fetching != self.has_use_for_symbols() {
            self.fetching = !self.fetching;
            self.follow_plan(env, links);
        }
    }

    fn follow_plan(&mut self, env: &mut Env<'_>, links: &impl OpenLinks) {
        let mut cx = env.fetching(&mut self.assembler);
        if !self.fetching {
            return self.fetcher.close_all(&mut cx);
        }
        let mut senders: BTreeMap<_, _> = self.plan.incoming.clone();
        senders.retain(|&node, _| !self.blame.is_banned(node));
        self.fetcher.set_senders(&mut cx, links, &senders);
    }

    /// A wrong or missing plan costs time, never completion. Unplanned edges get only idle share of the links.
    fn check_drought(&mut self, env: &mut Env<'_>, links: &impl OpenLinks) {
        let now = env.shared.now;
        if self.plan.duty != Duty::Receive || self.ledger().needs().are_met() || !self.drought.check(now) {
            return;
        }
        let holders = self.plan.fallbacks.iter().copied().chain(links.nodes().take(MAX_UNPLANNED_SENDERS));
        for node in holders.filter(|&node| !self.blame.is_banned(node)) {
            self.fetcher.activate(&mut env.fetching(&mut self.assembler), links, node, None);
        }
        if self.plan.source.is_none() && self.drought.take_report(now) {
            env.shared.emit(Event::Starved(env.attempt.transfer(), self.ledger().needs().missing_bytes()));
        }
    }

    fn handle_decoded(
        &mut self,
        env: &mut Env<'_>,
        links: &impl OpenLinks,
        index: BlockIndex,
        decoded: Decoded,
    ) {
        let now = env.shared.now;
        self.fetcher.end_retry(index);
        match decoded {
            Decoded::Verified { block, wrong } => {
                self.server.cache(&mut env.serving(), block);
                self.announce(env, index);
                for suspect in wrong {
                    let sender = suspect.receipt.from;
                    let verdict = self.blame.judge(now, suspect.receipt);
                    tracing::debug!(%sender, block = %index, ?verdict, "found a corrupt symbol");
                    match verdict {
                        Verdict::Warn => env.outbox.send(now, sender, Message::Tainted(suspect.run.into())),
                        Verdict::Convict => self.convict(env, sender),
                        Verdict::Served => {}
                    }
                }
                return self.review_fetching(env, links);
            }
            Decoded::Corrupt(suspects) => {
                tracing::debug!(block = %index, "a block failed its hash, and is fetched again from one sender");
                let table = self.assembler.ledger().table();
                self.tally.wasted_bytes += table.block_len(index) as u64;
                self.server.forget_offers(index);
                if let Some(sender) = self.blame.note_failure(now, index, table.symbols(index), suspects) {
                    self.convict(env, sender);
                }
            }
            Decoded::NeedsMore | Decoded::Damaged(_) => {}
        }
        self.fetcher.wake_all();
    }

    /// A receiver found `run`, which this node relayed, corrupt. Its minter is no longer used. If the minter is not
    /// known, then nothing else of unknown origin is relayed.
    fn handle_tainted(&mut self, env: &mut Env<'_>, receiver: NodeId, run: SymbolRun) {
        tracing::debug!(%receiver, block = %run.block, "a symbol that this node relayed was corrupt");
        match self.blame.minter_of(self.assembler.ledger(), run) {
            Some(minter) => _ = self.ban(env, minter),
            None => self.assembler.ledger_mut().withhold_resumed(),
        }
    }

    fn convict(&mut self, env: &mut Env<'_>, node: NodeId) {
        if self.ban(env, node) {
            env.shared.tell_coordinator(ToCoordinator::Corrupt(node));
            env.shared.emit(Event::Corrupt(node));
        }
    }

    /// Stops using `node` for a while and drops what it sent. The source is never banned, since nobody can replace
    /// it. Returns whether the ban is new.
    fn ban(&mut self, env: &mut Env<'_>, node: NodeId) -> bool {
        if self.plan.source == Some(node) {
            return false;
        }
        let Some(length) = self.blame.ban(env.shared.now, node) else { return false };
        tracing::debug!(sender = %node, ?length, "banned for corrupt symbols");
        self.fetcher.close(&mut env.fetching(&mut self.assembler), node);
        let purged = self.assembler.ledger_mut().purge(node);
        self.count_waste(purged);
        self.fetcher.wake_all();
        true
    }
}
