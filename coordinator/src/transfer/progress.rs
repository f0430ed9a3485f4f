//! When a source is told how its transfer is going.

use std::time::{Duration, Instant};

/// The least time between messages.
const INTERVAL: Duration = Duration::from_millis(200);
/// A message grows with the peers, so the interval is longer by its own length for each so many of them.
const PEERS_PER_INTERVAL: usize = 17;

#[derive(Debug)]
pub(super) struct ProgressTimer {
    sent_at: Option<Instant>,
    has_news: bool,
}

impl ProgressTimer {
    /// The timer for a source that has been told nothing yet.
    pub(super) fn new() -> Self {
        Self { sent_at: None, has_news: true }
    }

    pub(super) fn note_news(&mut self) {
        self.has_news = true;
    }

    pub(super) fn due(&self, now: Instant, peers: usize) -> Option<Instant> {
        let interval = INTERVAL * (1 + peers / PEERS_PER_INTERVAL) as u32;
        self.has_news.then(|| self.sent_at.map_or(now, |at| at + interval))
    }

    /// Returns whether a message is due, and counts it as sent if so.
    pub(super) fn take_due(&mut self, now: Instant, peers: usize) -> bool {
        let is_due = self.due(now, peers).is_some_and(|due| due <= now);
        if is_due {
            *self = Self { sent_at: Some(now), has_news: false };
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_news_is_sent_and_less_often_in_a_large_swarm() {
        let (now, mut timer) = (Instant::now(), ProgressTimer::new());
        assert!(timer.take_due(now, 1));
        assert_eq!(timer.due(now, 1), None);
        timer.note_news();
        assert!(!timer.take_due(now, 1));
        assert_eq!(
            [16, 64].map(|peers| timer.due(now, peers)),
            [Some(now + INTERVAL), Some(now + 4 * INTERVAL)]
        );
    }
}
