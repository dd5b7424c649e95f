//! Serves Prometheus's metrics over HTTP.

mod families;

use std::future;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::{sleep, timeout};

use self::families::Snapshot;
use crate::error::Error;
use crate::host::Daemon;

/// Clients must not use up the descriptors that VMs need.
const MAX_CONNECTIONS: usize = 64;
const CLIENT_TIMEOUT: Duration = Duration::from_secs(10);
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

const TEXT_FORMAT: &str = "text/plain; version=0.0.4; charset=utf-8";

pub async fn bind(address: SocketAddr) -> Result<TcpListener, Error> {
    let failed = |error: io::Error| {
        Error::Host(format!(
            "cannot serve metrics on {address}: {error}; give --metrics another address"
        ))
    };
    let listener = TcpListener::bind(address).await.map_err(failed)?;
    let address = listener.local_addr().map_err(failed)?;
    tracing::info!(url = %format_args!("http://{address}/metrics"), "serving metrics");
    Ok(listener)
}

/// Never returns.
pub async fn serve(daemon: &Arc<Daemon>, listener: Option<TcpListener>) {
    let Some(listener) = listener else {
        return future::pending().await;
    };
    let mut clients = JoinSet::new();
    loop {
        // Those that have ended still count, and are the first to be joined.
        if clients.len() == MAX_CONNECTIONS {
            clients.join_next().await;
        }
        match listener.accept().await {
            Ok((stream, _)) => drop(clients.spawn(serve_client(Arc::clone(daemon), stream))),
            Err(_) => sleep(PAUSE_AFTER_ERROR).await,
        }
    }
}

async fn serve_client(daemon: Arc<Daemon>, stream: TcpStream) {
    // The answer grows with the number of VMs, and this thread accepts their connections.
    let service = service_fn(|request: Request<_>| {
        let (daemon, uri) = (Arc::clone(&daemon), request.uri().clone());
        spawn_blocking(move || answer(&daemon, uri.path()))
    });
    let connection = http1::Builder::new()
        .keep_alive(false)
        .half_close(true)
        .serve_connection(TokioIo::new(stream), service);
    // A client that fails or dawdles harms only its own scrape.
    let _ = timeout(CLIENT_TIMEOUT, connection).await;
}

fn answer(daemon: &Daemon, path: &str) -> Response<String> {
    let (status, text) = match path {
        "/metrics" => match Snapshot::take(daemon).into_text() {
            Ok(text) => (StatusCode::OK, text),
            Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()),
        },
        _ => (StatusCode::NOT_FOUND, "Metrics are at /metrics.\n".into()),
    };
    let mut response = Response::new(text);
    *response.status_mut() = status;
    let format = HeaderValue::from_static(TEXT_FORMAT);
    response.headers_mut().insert(CONTENT_TYPE, format);
    response
}
