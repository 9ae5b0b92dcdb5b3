//! The scheduler's dealings with the HTTP ingress.

use scaler_config::SchedulerConfig;
use scaler_protocol::{Address, Reply, Request};
use scaler_state::Deployed;
use scaler_transport::Credentials;

pub(crate) struct Web;

impl Web {
    pub fn new(_config: &SchedulerConfig, _scheduler: &Address, _credentials: &Credentials) -> Self {
        Self
    }

    pub fn set_app(&mut self, _name: &str, _functions: &[Deployed]) {}

    pub fn on_pool_failed(&mut self, _pool: &str, _text: &str) {}

    /// Answers a request whose verb starts with `web.`.
    pub fn answer(&mut self, request: &Request) -> Reply {
        Reply { id: request.id, refusal: "invalid".into(), fields: "there is no ingress".into(), values: Vec::new() }
    }

    /// A pool, and how many requests it has.
    pub async fn next(&mut self) -> (String, u32) {
        std::future::pending().await
    }
}
