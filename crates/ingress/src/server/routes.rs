//! Which endpoint a path leads to.

use std::{sync::Arc, time::Duration};

use percent_encoding::percent_decode_str;
use rustc_hash::{FxHashMap, FxHashSet};

use super::Parameter;

/// One web endpoint, served at `/APP/LABEL`.
#[derive(Clone, Debug)]
pub struct Route {
    pub app: String,
    pub label: String,
    /// The key of its pool, before any parameters.
    pub pool: String,
    /// Which of a replica's sockets serves it.
    pub endpoint: String,
    pub parameters: Vec<Parameter>,
    pub requires_token: bool,
    /// How long a request may wait for a replica.
    pub hold: Duration,
    /// How long a replica may take to begin its response.
    pub timeout: Option<Duration>,
}

/// By app, then by label.
#[derive(Default)]
pub(super) struct Routes(FxHashMap<String, FxHashMap<String, Arc<Route>>>);

impl Routes {
    pub fn new(routes: Vec<Route>) -> Self {
        let mut table = Self::default();
        for route in routes {
            table.0.entry(route.app.clone()).or_default().insert(route.label.clone(), Arc::new(route));
        }
        table
    }

    /// The route, and the length of the part of the path that names it.
    pub fn find(&self, path: &str) -> Option<(Arc<Route>, usize)> {
        let mut segments = path.strip_prefix('/')?.split('/');
        let (app, label) = (segments.next()?, segments.next()?);
        let decode = |segment| percent_decode_str(segment).decode_utf8().ok();
        let route = self.0.get(&*decode(app)?)?.get(&*decode(label)?)?;
        Some((route.clone(), app.len() + label.len() + 2))
    }

    pub fn stems(&self) -> FxHashSet<&str> {
        self.0.values().flat_map(FxHashMap::values).map(|route| &*route.pool).collect()
    }

    /// Whether the same path still leads to the same endpoint.
    pub fn serves(&self, old: &Route) -> bool {
        let new = self.0.get(&old.app).and_then(|labels| labels.get(&old.label));
        new.is_some_and(|new| new.pool == old.pool && new.endpoint == old.endpoint)
    }
}
