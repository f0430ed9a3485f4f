//! CUBIC's window (RFC 9438), for QUIC's bound on what is in flight and for a competing TCP flow.

use std::time::Instant;

const BETA: f64 = 0.7;
const C: f64 = 0.4;

/// Windows are in packets.
#[derive(Debug)]
pub(super) struct Cubic {
    window: f64,
    /// `None` in slow start.
    last_cut: Option<Cut>,
}

#[derive(Debug)]
struct Cut {
    at: Instant,
    window_before: f64,
    /// The window that Reno would have by now.
    reno: f64,
}

impl Cubic {
    pub(super) fn new(window: f64) -> Self {
        Self { window, last_cut: None }
    }

    pub(super) fn window(&self) -> f64 {
        self.window
    }

    /// A packet that left at `sent` has arrived.
    pub(super) fn on_delivered(&mut self, now: Instant, sent: Instant) {
        match &mut self.last_cut {
            None => self.window += 1.0,
            Some(cut) if sent <= cut.at => {}
            Some(cut) => {
                let plateau = (cut.window_before * (1.0 - BETA) / C).cbrt();
                let cubic = cut.window_before + C * ((now - cut.at).as_secs_f64() - plateau).powi(3);
                cut.reno += 3.0 * (1.0 - BETA) / (1.0 + BETA) / self.window;
                self.window =
                    cut.reno.max(self.window + ((cubic - self.window) / self.window).clamp(0.0, 0.5));
            }
        }
    }

    /// A packet that left at `sent` was lost or marked.
    pub(super) fn on_congestion(&mut self, now: Instant, sent: Instant) {
        if self.last_cut.as_ref().is_none_or(|cut| sent > cut.at) {
            let window_before = self.window;
            self.window = (BETA * window_before).max(2.0);
            self.last_cut = Some(Cut { at: now, window_before, reno: self.window });
        }
    }
}
