//! The scheduler's dealings with the HTTP ingress, which it starts when an app first needs it.

use std::{collections::BTreeMap, time::Duration};

use scaler_config::SchedulerConfig;
use scaler_ingress::{Demand, Ingress, IngressError, Parameter, Route, Settings};
use scaler_protocol::{Address, Reply, Request, TaskId, printable};
use scaler_state::Deployed;
use scaler_transport::Credentials;
use serde::Deserialize;
use serde_json::json;
use tokio::{sync::mpsc, time::Instant};

/// How often it tries again for a port that was taken when it restarted.
const RETRY: Duration = Duration::from_secs(1);

pub(crate) struct Web {
    settings: Settings,
    ingress: Option<Ingress>,
    /// By app.
    routes: BTreeMap<String, Vec<Route>>,
    retry_at: Option<Instant>,
    report: mpsc::UnboundedSender<Demand>,
    demand: mpsc::UnboundedReceiver<Demand>,
}

/// One of a function's `routes`, as `scaler/_apps/web.py` writes it.
#[derive(Deserialize)]
struct Declared {
    label: String,
    endpoint: String,
    parameters: Vec<Parameter>,
    requires_token: bool,
    hold_ms: u64,
    timeout_ms: Option<u64>,
}

#[derive(Deserialize)]
struct Open {
    /// How the asker reaches the scheduler.
    scheduler: String,
    requires_token: bool,
}

impl Web {
    pub fn new(config: &SchedulerConfig, scheduler: &Address, credentials: &Credentials) -> Self {
        let port = |offset| config.bind_address.offset(offset).map_or(0, |address| address.port);
        let (host, http_port) = match &config.http_address {
            Some(given) => (given.host.clone(), given.port),
            None => ("127.0.0.1".into(), port(3)),
        };
        let settings = Settings {
            http_address: Address { tls: false, host, port: http_port },
            tunnel_address: Address { port: port(4), ..scheduler.clone() },
            credentials: credentials.clone(),
        };
        let (report, demand) = mpsc::unbounded_channel();
        Self { settings, ingress: None, routes: BTreeMap::new(), retry_at: None, report, demand }
    }

    pub fn set_app(&mut self, name: &str, functions: &[Deployed]) {
        let routes = Vec::from_iter(functions.iter().flat_map(|function| routes_of(name, function)));
        let before = if routes.is_empty() { self.routes.remove(name) } else { self.routes.insert(name.into(), routes) };
        if (before.is_some() || self.routes.contains_key(name))
            && let Err(error) = self.publish()
        {
            tracing::error!("{error}");
        }
    }

    pub fn set_serving(&self, pool: &str, container: TaskId, is_serving: bool) {
        self.ingress.iter().for_each(|ingress| ingress.set_serving(pool, container.0, is_serving));
    }

    pub fn on_pool_failed(&self, pool: &str) {
        self.ingress.iter().for_each(|ingress| ingress.fail(pool));
    }

    /// Answers `web.open`, which starts the ingress and asks where it is.
    pub fn answer(&mut self, request: &Request) -> Reply {
        let (refusal, fields) = match self.on_open(request) {
            Ok(fields) => ("", fields),
            Err(text) => ("invalid", text),
        };
        Reply { id: request.id, refusal: refusal.into(), fields, values: Vec::new() }
    }

    /// Cancelling it loses nothing.
    pub async fn next(&mut self) -> Demand {
        while let Some(time) = self.retry_at {
            tokio::time::sleep_until(time).await;
            let _ = self.publish();
        }
        self.demand.recv().await.unwrap_or_default()
    }

    fn on_open(&mut self, request: &Request) -> Result<String, String> {
        let open = serde_json::from_str::<Open>(&request.fields).ok().filter(|_| request.verb == "web.open");
        let open = open.ok_or("malformed request")?;
        let scheduler = open.scheduler.parse::<Address>().map_err(|error| error.to_string())?;
        if open.requires_token && self.settings.credentials.token.is_none() {
            return Err("requires_proxy_auth needs a token, and the scheduler has none; set SCALER_TOKEN for it".into());
        }
        let ingress = self.open().map_err(|error| error.to_string())?;
        let (http, tunnel) = (ingress.http_address(), ingress.tunnel_address());
        let http = if http.is_wildcard() { http.as_seen_through(&scheduler) } else { http.clone() };
        let tunnel = Address { port: tunnel.port, ..scheduler };
        Ok(json!({ "origin": http.to_string().replacen("tcp", "http", 1), "tunnel": tunnel.to_string() }).to_string())
    }

    fn publish(&mut self) -> Result<(), IngressError> {
        self.retry_at = None;
        match &self.ingress {
            Some(ingress) => ingress.set_routes(self.all_routes()),
            None if self.routes.is_empty() => {}
            None => {
                self.retry_at = Some(Instant::now() + RETRY);
                self.open()?;
            }
        }
        Ok(())
    }

    fn all_routes(&self) -> Vec<Route> {
        self.routes.values().flatten().cloned().collect()
    }

    fn open(&mut self) -> Result<&Ingress, IngressError> {
        let ingress = match self.ingress.take() {
            Some(ingress) => ingress,
            None => {
                let report = self.report.clone();
                let on_demand = move |demand| drop(report.send(demand));
                let ingress = Ingress::start(self.settings.clone(), self.all_routes(), on_demand)?;
                let (http, tunnel) = (ingress.http_address(), ingress.tunnel_address());
                tracing::info!("serving web endpoints on {http}, and their replicas on {tunnel}");
                self.retry_at = None;
                ingress
            }
        };
        Ok(self.ingress.insert(ingress))
    }
}

fn routes_of(app: &str, function: &Deployed) -> Vec<Route> {
    let pool = &function.blueprint.stem;
    let declared = Option::<Vec<Declared>>::deserialize(&function.routes).unwrap_or_else(|error| {
        tracing::error!("cannot read the web endpoints of {}: {error}", printable(pool));
        None
    });
    let route = |declared: Declared| Route {
        app: app.into(),
        label: declared.label,
        pool: pool.clone(),
        endpoint: declared.endpoint,
        parameters: declared.parameters,
        requires_token: declared.requires_token,
        hold: Duration::from_millis(declared.hold_ms.min(u32::MAX.into())),
        timeout: declared.timeout_ms.map(Duration::from_millis),
    };
    declared.into_iter().flatten().map(route).collect()
}
