//! As much HTTP/1.1 as a read-only site needs: one GET or HEAD a connection, within fixed bounds.

use std::{collections::VecDeque, io, time::Duration};

use bytes::Bytes;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    task::{AbortHandle, JoinSet},
    time::{sleep, timeout},
};

use crate::Hosts;

/// Past this the oldest connection is closed, so that idle ones cannot lock a health check out.
const MAX_CONNECTIONS: usize = 64;
/// The whole life of a connection.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(10);
/// Leaves room for the cookies that other sites on the same host have set.
const MAX_HEAD_LEN: usize = 16 << 10;
const MAX_HEADERS: usize = 100;
/// Accepting fails when descriptors run out, which trying again at once would not mend.
const ACCEPT_PAUSE: Duration = Duration::from_millis(250);

/// The policy lets the page load nothing from elsewhere, and run no script that is written into it.
const COMMON_HEADERS: &str = "Allow: GET, HEAD\r\n\
    Cache-Control: no-store\r\n\
    Connection: close\r\n\
    Content-Security-Policy: default-src 'self'; base-uri 'none'; form-action 'none'\r\n\
    X-Content-Type-Options: nosniff\r\n";

#[derive(Clone)]
pub(crate) struct Response {
    pub(crate) status: &'static str,
    media_type: &'static str,
    body: Bytes,
}

struct Request {
    method: String,
    path: String,
    hosts: Vec<String>,
}

impl Response {
    pub(crate) fn ok(media_type: &'static str, body: impl Into<Bytes>) -> Self {
        Self { status: "200 OK", media_type, body: body.into() }
    }

    pub(crate) fn text(status: &'static str, body: &'static str) -> Self {
        Self { status, media_type: "text/plain; charset=utf-8", body: body.into() }
    }

    fn head(&self) -> String {
        let Self { status, media_type, body } = self;
        let len = body.len();
        format!(
            "HTTP/1.1 {status}\r\nContent-Type: {media_type}\r\nContent-Length: {len}\r\n{COMMON_HEADERS}\r\n"
        )
    }
}

/// Answers each request with `get` of its path. Dropping the future closes every connection.
pub(crate) async fn serve<G, R>(listener: TcpListener, hosts: Hosts, get: G)
where
    G: FnOnce(String) -> R + Clone + Send + 'static,
    R: Future<Output = Response> + Send + 'static,
{
    let (mut tasks, mut open) = (JoinSet::new(), VecDeque::<AbortHandle>::new());
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            Some(_) = tasks.join_next() => continue,
        };
        match accepted {
            Ok((stream, _)) => {
                open.retain(|task| !task.is_finished());
                if open.len() == MAX_CONNECTIONS {
                    open.pop_front().iter().for_each(AbortHandle::abort);
                }
                open.push_back(
                    tasks.spawn(timeout(CONNECTION_TIMEOUT, answer(stream, hosts.clone(), get.clone()))),
                );
                // Lets the newcomer be served before a burst behind it can push it out.
                tokio::task::yield_now().await;
            }
            Err(error) => {
                tracing::debug!("cannot accept an HTTP connection: {error}");
                sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

async fn answer<R: Future<Output = Response>>(
    mut stream: TcpStream,
    hosts: Hosts,
    get: impl FnOnce(String) -> R,
) -> io::Result<()> {
    let request = read_request(&mut stream).await?;
    let head_only = request.as_ref().is_ok_and(|request| request.method == "HEAD");
    let response = match request {
        Ok(request) if !request.hosts.iter().all(|host| hosts.allows(host)) => {
            Response::text("403 Forbidden", "this host name is not among those given with --http-host\n")
        }
        Ok(request) if head_only || request.method == "GET" => get(request.path).await,
        Ok(_) => Response::text("405 Method Not Allowed", "the dashboard is read-only\n"),
        Err(refusal) => refusal,
    };
    stream.set_nodelay(true)?;
    stream.write_all(response.head().as_bytes()).await?;
    if !head_only {
        stream.write_all(&response.body).await?;
    }
    stream.shutdown().await?;
    // Closing with input unread would reset the connection, and the client could lose the answer.
    tokio::io::copy(&mut stream.take(4 * MAX_HEAD_LEN as u64), &mut tokio::io::sink()).await.map(drop)
}

async fn read_request(stream: &mut TcpStream) -> io::Result<Result<Request, Response>> {
    let (mut head, mut len) = (vec![0; MAX_HEAD_LEN], 0);
    loop {
        match stream.read(&mut head[len..]).await? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            read => len += read,
        }
        if let Some(outcome) = parse(&head[..len]).transpose() {
            return Ok(outcome);
        }
    }
}

/// The request that `head` holds, or `None` if more of it is to come.
fn parse(head: &[u8]) -> Result<Option<Request>, Response> {
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    match request.parse(head) {
        Ok(httparse::Status::Complete(_)) => {
            let path = request.path.and_then(|target| target.split('?').next()).unwrap_or_default();
            let hosts = request.headers.iter().filter(|header| header.name.eq_ignore_ascii_case("host"));
            let hosts = hosts.map(|header| String::from_utf8_lossy(header.value).into()).collect();
            Ok(Some(Request { method: request.method.unwrap_or_default().into(), path: path.into(), hosts }))
        }
        Ok(httparse::Status::Partial) if head.len() < MAX_HEAD_LEN => Ok(None),
        Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
            Err(Response::text("431 Request Header Fields Too Large", "the request is too long\n"))
        }
        Err(_) => Err(Response::text("400 Bad Request", "this port speaks plain HTTP\n")),
    }
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;

    use super::*;

    /// A server that answers each request with its path.
    async fn echo() -> SocketAddr {
        echo_for(Hosts::default()).await
    }

    async fn echo_for(hosts: Hosts) -> SocketAddr {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(serve(listener, hosts, |path| async { Response::ok("text/plain", path) }));
        address
    }

    async fn ask(address: SocketAddr, request: &[u8]) -> String {
        let (mut stream, mut answer) = (TcpStream::connect(address).await.unwrap(), String::new());
        stream.write_all(request).await.unwrap();
        stream.read_to_string(&mut answer).await.unwrap();
        answer
    }

    #[tokio::test]
    async fn only_reading_is_allowed() {
        let address = echo().await;
        let long = format!("GET / HTTP/1.1\r\nCookie: {}\r\n\r\n", "x".repeat(MAX_HEAD_LEN));
        for (request, status, end) in [
            ("GET /a?b=c HTTP/1.1\r\nHost: x\r\n\r\n", "200", "\r\n\r\n/a"),
            ("HEAD /a HTTP/1.0\r\n\r\n", "200", "\r\n\r\n"),
            ("POST /a HTTP/1.1\r\nContent-Length: 2\r\n\r\nhi", "405", "read-only\n"),
            ("\x16\x03\x01", "400", "plain HTTP\n"),
            (&long, "431", "too long\n"),
        ] {
            let answer = ask(address, request.as_bytes()).await;
            assert!(answer.starts_with(&format!("HTTP/1.1 {status} ")) && answer.ends_with(end), "{answer}");
        }
    }

    #[tokio::test]
    async fn only_the_given_names_and_ip_addresses_are_answered() {
        let address = echo_for(Hosts::new(&["localhost".into(), "Dash.example:8080".into()])).await;
        for (status, hosts) in [
            (
                "200",
                &["localhost", "LOCALHOST.:7401", "dash.example", "127.0.0.1:7401", "[::1]:7401", "[::1]"][..],
            ),
            (
                "403",
                &[
                    "other.example",
                    "localhost.other.example:7401",
                    "127.0.0.1.other.example",
                    "",
                    "localhost\r\nHost: x",
                ],
            ),
        ] {
            for host in hosts {
                let answer = ask(address, format!("GET / HTTP/1.1\r\nhost: {host}\r\n\r\n").as_bytes()).await;
                assert!(answer.starts_with(&format!("HTTP/1.1 {status} ")), "{host}: {answer}");
            }
        }
    }

    #[tokio::test]
    async fn idle_connections_make_way_for_a_request() {
        let address = echo().await;
        let mut idle = Vec::new();
        for _ in 0..MAX_CONNECTIONS {
            idle.push(TcpStream::connect(address).await.unwrap());
        }
        assert!(ask(address, b"GET /new HTTP/1.1\r\n\r\n").await.ends_with("/new"));
        assert_eq!(idle[0].read(&mut [0]).await.unwrap(), 0);
        idle[1].write_all(b"GET /old HTTP/1.1\r\n\r\n").await.unwrap();
        assert_ne!(idle[1].read(&mut [0]).await.unwrap(), 0);
    }
}
