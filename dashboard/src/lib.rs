//! Shows a [`Status`] over HTTP: the page at `/`, `/api/status`, `/metrics` and `/healthz`.
//!
//! A status is all that this crate is given, so it can neither change a transfer nor reveal a secret.

mod hosts;
mod http;
mod metrics;

use std::{sync::Arc, time::Duration};

use ratecast_wire::status::Status;
use tokio::{
    net::TcpListener,
    sync::Mutex,
    time::{Instant, timeout},
};

pub use self::hosts::Hosts;
use self::http::Response;

/// A status is reused for this long, so that no number of readers can keep the coordinator from its work.
const FRESH_FOR: Duration = Duration::from_millis(200);
/// A coordinator that takes longer than this to give its status is not healthy.
const STATUS_TIMEOUT: Duration = Duration::from_secs(3);

const SCRIPT: &str = "text/javascript; charset=utf-8";
/// The page's files: path, media type and content.
const FILES: [(&str, &str, &str); 7] = [
    ("/", "text/html; charset=utf-8", include_str!("../page/index.html")),
    ("/icon.svg", "image/svg+xml", include_str!("../page/icon.svg")),
    ("/style.css", "text/css; charset=utf-8", include_str!("../page/style.css")),
    ("/main.js", SCRIPT, include_str!("../page/main.js")),
    ("/transfer.js", SCRIPT, include_str!("../page/transfer.js")),
    ("/allocation.js", SCRIPT, include_str!("../page/allocation.js")),
    ("/view.js", SCRIPT, include_str!("../page/view.js")),
];

/// Answers requests on `listener` until the future is dropped.
///
/// `status` gives the present status, or `None` once the coordinator has stopped.
pub async fn serve<F, R>(listener: TcpListener, hosts: Hosts, status: F)
where
    F: Fn() -> R + Send + Sync + 'static,
    R: Future<Output = Option<Status>> + Send + 'static,
{
    let site = Arc::new(Site { status, latest: Mutex::new(None) });
    http::serve(listener, hosts, move |path| {
        let site = site.clone();
        async move { site.get(&path).await }
    })
    .await
}

struct Site<F> {
    status: F,
    latest: Mutex<Option<Arc<Snapshot>>>,
}

/// One status, in each form that is served.
struct Snapshot {
    taken: Instant,
    json: Response,
    metrics: Response,
}

impl<F: Fn() -> R, R: Future<Output = Option<Status>>> Site<F> {
    async fn get(&self, path: &str) -> Response {
        if let Some(&(_, media_type, content)) = FILES.iter().find(|file| file.0 == path) {
            return Response::ok(media_type, content);
        }
        let form: fn(&Snapshot) -> Response = match path {
            "/api/status" => |snapshot| snapshot.json.clone(),
            "/metrics" => |snapshot| snapshot.metrics.clone(),
            "/healthz" => |_| Response::text("200 OK", "ok\n"),
            _ => return Response::text("404 Not Found", "try /, /api/status, /metrics or /healthz\n"),
        };
        match timeout(STATUS_TIMEOUT, self.snapshot()).await {
            Ok(Some(snapshot)) => form(&snapshot),
            _ => Response::text("503 Service Unavailable", "the coordinator does not answer\n"),
        }
    }

    async fn snapshot(&self) -> Option<Arc<Snapshot>> {
        let mut latest = self.latest.lock().await;
        if latest.as_ref().is_none_or(|snapshot| snapshot.taken.elapsed() >= FRESH_FOR) {
            let status = (self.status)().await?;
            *latest = Some(Arc::new(Snapshot {
                json: Response::ok("application/json", serde_json::to_vec(&status).ok()?),
                metrics: Response::ok(metrics::MEDIA_TYPE, metrics::render(&status)),
                taken: Instant::now(),
            }));
        }
        latest.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_stopped_coordinator_is_unhealthy_and_its_page_still_loads() {
        let site = Site { status: || async { None }, latest: Mutex::new(None) };
        for path in ["/healthz", "/metrics", "/api/status"] {
            assert_eq!(site.get(path).await.status, "503 Service Unavailable");
        }
        assert_eq!(site.get("/").await.status, "200 OK");
    }
}
