//! Shows a coordinator over HTTP: the page at `/`, the JSON under `/api/`, `/metrics` and `/healthz`.
//!
//! This crate can only ask a [`Coordinator`] three questions, so it can neither change a transfer nor reveal a secret.

mod hosts;
mod http;
mod metrics;

use std::{sync::Arc, time::Duration};

use ratecast_wire::{
    fleet::{Listing, PastTransfer},
    status::Status,
};
use serde::Serialize;
use tokio::{
    net::TcpListener,
    sync::Mutex,
    time::{Instant, timeout},
};

pub use self::hosts::Hosts;
use self::http::Response;

/// An answer is reused for this long, so that no number of readers can keep the coordinator from its work.
const FRESH_FOR: Duration = Duration::from_millis(200);
/// A coordinator that takes longer than this to give its status is not healthy.
const STATUS_TIMEOUT: Duration = Duration::from_secs(3);

const SCRIPT: &str = "text/javascript; charset=utf-8";
/// The page's files: path, media type and content.
const FILES: [(&str, &str, &str); 13] = [
    ("/", "text/html; charset=utf-8", include_str!("../page/index.html")),
    ("/icon.svg", "image/svg+xml", include_str!("../page/icon.svg")),
    ("/style.css", "text/css; charset=utf-8", include_str!("../page/style.css")),
    ("/main.js", SCRIPT, include_str!("../page/main.js")),
    ("/transfer.js", SCRIPT, include_str!("../page/transfer.js")),
    ("/allocation.js", SCRIPT, include_str!("../page/allocation.js")),
    ("/overview.js", SCRIPT, include_str!("../page/overview.js")),
    ("/catalogue.js", SCRIPT, include_str!("../page/catalogue.js")),
    ("/nodes.js", SCRIPT, include_str!("../page/nodes.js")),
    ("/trouble.js", SCRIPT, include_str!("../page/trouble.js")),
    ("/subnets.js", SCRIPT, include_str!("../page/subnets.js")),
    ("/fold.js", SCRIPT, include_str!("../page/fold.js")),
    ("/view.js", SCRIPT, include_str!("../page/view.js")),
];

/// What the dashboard asks of a coordinator. Each answer is `None` once that has stopped.
pub trait Coordinator: Send + Sync + 'static {
    /// Every node and transfer.
    fn status(&self) -> impl Future<Output = Option<Status>> + Send;
    /// What has been sent, and who holds what.
    fn listing(&self) -> impl Future<Output = Option<Listing>> + Send;
    /// The past transfers, oldest first.
    fn history(&self) -> impl Future<Output = Option<Vec<PastTransfer>>> + Send;
}

/// Answers requests on `listener` until the future is dropped.
pub async fn serve(listener: TcpListener, hosts: Hosts, coordinator: impl Coordinator) {
    let site = Arc::new(Site::new(coordinator));
    http::serve(listener, hosts, move |path| {
        let site = site.clone();
        async move { site.get(&path).await }
    })
    .await
}

struct Site<C> {
    coordinator: C,
    status: Recent<Snapshot>,
    listing: Recent<Response>,
    history: Recent<Response>,
}

/// One status, in each form that is served.
#[derive(Clone)]
struct Snapshot {
    json: Response,
    metrics: Response,
}

/// An answer, and when it was made.
struct Recent<T>(Mutex<Option<(Instant, T)>>);

impl<C: Coordinator> Site<C> {
    fn new(coordinator: C) -> Self {
        Self { coordinator, status: Recent::new(), listing: Recent::new(), history: Recent::new() }
    }

    async fn get(&self, path: &str) -> Response {
        if let Some(&(_, media_type, content)) = FILES.iter().find(|file| file.0 == path) {
            return Response::ok(media_type, content);
        }
        let answer = async {
            Some(match path {
                "/api/status" => self.snapshot().await?.json,
                "/metrics" => self.snapshot().await?.metrics,
                "/healthz" => self.snapshot().await.map(|_| Response::text("200 OK", "ok\n"))?,
                "/api/ls" => {
                    self.listing.get(async { large_json(self.coordinator.listing().await?).await }).await?
                }
                "/api/history" => {
                    let history =
                        async { large_json(History { transfers: self.coordinator.history().await? }).await };
                    self.history.get(history).await?
                }
                _ => Response::text(
                    "404 Not Found",
                    "try /, /api/status, /api/ls, /api/history, /metrics or /healthz\n",
                ),
            })
        };
        let answer = timeout(STATUS_TIMEOUT, answer).await.ok().flatten();
        answer
            .unwrap_or_else(|| Response::text("503 Service Unavailable", "the coordinator does not answer\n"))
    }

    async fn snapshot(&self) -> Option<Snapshot> {
        let take = async {
            let status = self.coordinator.status().await?;
            Some(Snapshot {
                json: json(&status)?,
                metrics: Response::ok(metrics::MEDIA_TYPE, metrics::render(&status)),
            })
        };
        self.status.get(take).await
    }
}

impl<T: Clone> Recent<T> {
    fn new() -> Self {
        Self(Mutex::new(None))
    }

    /// The last answer if that is fresh, or else the one that `make` gives.
    async fn get(&self, make: impl Future<Output = Option<T>>) -> Option<T> {
        let mut latest = self.0.lock().await;
        if latest.as_ref().is_none_or(|(made, _)| made.elapsed() >= FRESH_FOR) {
            let answer = make.await?;
            *latest = Some((Instant::now(), answer));
        }
        latest.as_ref().map(|(_, answer)| answer.clone())
    }
}

#[derive(Serialize)]
struct History {
    transfers: Vec<PastTransfer>,
}

fn json(value: &impl Serialize) -> Option<Response> {
    Some(Response::ok("application/json", serde_json::to_vec(value).ok()?))
}

/// A large fleet's records are many megabytes as JSON, so that is not written on the coordinator's thread.
async fn large_json(value: impl Serialize + Send + 'static) -> Option<Response> {
    tokio::task::spawn_blocking(move || json(&value)).await.ok()?
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Stopped;

    impl Coordinator for Stopped {
        async fn status(&self) -> Option<Status> {
            None
        }

        async fn listing(&self) -> Option<Listing> {
            None
        }

        async fn history(&self) -> Option<Vec<PastTransfer>> {
            None
        }
    }

    #[tokio::test]
    async fn a_stopped_coordinator_is_unhealthy_and_its_page_still_loads() {
        let site = Site::new(Stopped);
        for path in ["/healthz", "/metrics", "/api/status", "/api/ls", "/api/history"] {
            assert_eq!(site.get(path).await.status, "503 Service Unavailable");
        }
        assert_eq!(site.get("/").await.status, "200 OK");
    }
}
