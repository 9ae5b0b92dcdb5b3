//! The options that choose the scheduler's scaling policy.

use scaler_protocol::{ScalingPolicy, WaterfallRule};

use crate::{
    Error,
    error::quoted,
    options::{
        Settings, defaulted, optional, options,
        syntax::{self, Syntax, TEXT, choice},
    },
};

const CONTENT: &str = "policy_content";
const ENGINE: Syntax<Engine> = choice!("ENGINE": "simple" => Engine::Simple, "waterfall_v1" => Engine::Waterfall);
const ALLOCATION: Syntax<()> = choice!("POLICY": "even_load" => (), "even" => (), "capability" => ());
const SCALING: Syntax<ScalingPolicy> = choice!("POLICY":
    "no" => ScalingPolicy::No,
    "vanilla" => ScalingPolicy::Vanilla,
    "capability" => ScalingPolicy::Vanilla,
    "fixed_elastic" => ScalingPolicy::FixedElastic,
);
const RULE_HINT: &str = "write each line like `1, manager-id, 8`: a priority, a manager, and the most workers";

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Engine {
    Simple,
    Waterfall,
}

options! {
    pub(super) struct PolicyOptions {
        /// The language of the policy's content.
        engine: Engine = defaulted("policy_engine_type", ENGINE, "simple").short("et"),
        /// For `simple`: `allocate=even_load|capability; scaling=no|vanilla|capability|fixed_elastic`. For
        /// `waterfall_v1`: lines of `priority, worker_manager_id, max_task_concurrency` with `#` comments, where lower
        /// priorities fill first and empty last.
        content: String = defaulted(CONTENT, TEXT, "allocate=even_load; scaling=vanilla").short("pc"),
    }
    ignored {
        /// An older way to write `allocate=`. Has no effect: load is spread and capabilities are honoured under either.
        _ = optional("allocate_policy", ALLOCATION).short("ap"),
    }
}

impl PolicyOptions {
    pub fn scaling(self, settings: &Settings) -> Result<ScalingPolicy, Error> {
        let policy = match self.engine {
            Engine::Simple => simple(&self.content),
            Engine::Waterfall if settings.has(CONTENT) => waterfall(&self.content),
            Engine::Waterfall => {
                let cause = format!("`waterfall_v1` needs its rules in {}", settings.name(CONTENT));
                return Err(settings.error("policy_engine_type", cause).hint(RULE_HINT));
            }
        };
        policy.map_err(|error| settings.invalid(CONTENT, error))
    }
}

fn simple(content: &str) -> Result<ScalingPolicy, Error> {
    let (mut allocation, mut scaling) = (None, None);
    for part in content.split([';', '\n']).map(str::trim).filter(|part| !part.is_empty()) {
        let (key, value) = part.split_once('=').unwrap_or_default();
        let repeated = match syntax::canonical(key).as_str() {
            "allocate" => allocation.replace((ALLOCATION.parse)(value.trim())?).is_some(),
            "scaling" => scaling.replace((SCALING.parse)(value.trim())?).is_some(),
            _ => {
                return Err(Error::new(format_args!("{} sets neither `allocate` nor `scaling`", quoted(part))).hint(
                    "write it like `allocate=even_load; scaling=vanilla`; rules need the engine `waterfall_v1`",
                ));
            }
        };
        if repeated {
            return Err(Error::new(format_args!("{} is set twice", quoted(key.trim()))).hint("remove one"));
        }
    }
    Ok(scaling.unwrap_or_default())
}

fn waterfall(content: &str) -> Result<ScalingPolicy, Error> {
    let mut rules = Vec::<WaterfallRule>::new();
    let lines = content.lines().map(|line| line.split_once('#').map_or(line, |(rule, _)| rule).trim());
    for line in lines.filter(|line| !line.is_empty()) {
        let rule = rule(line).map_err(|error| error.at(format_args!("rule {}", quoted(line))).hint(RULE_HINT))?;
        if rules.iter().any(|earlier| earlier.manager == rule.manager) {
            return Err(Error::new(format_args!("{} has two rules", quoted(&rule.manager))).hint("remove one"));
        }
        rules.push(rule);
    }
    if rules.is_empty() {
        return Err(Error::new("there are no rules").hint(RULE_HINT));
    }
    Ok(ScalingPolicy::Waterfall(rules))
}

fn rule(line: &str) -> Result<WaterfallRule, Error> {
    let (priority, manager, max_workers) = match line.split(',').map(str::trim).collect::<Vec<_>>()[..] {
        [priority, manager] | [priority, manager, ""] => (priority, manager, "-1"),
        [priority, manager, max_workers] => (priority, manager, max_workers),
        _ => return Err(Error::new("it does not have two or three fields")),
    };
    Ok(WaterfallRule {
        priority: syntax::integer(priority, i32::MIN.into(), i32::MAX.into())?,
        manager: syntax::name(manager)?,
        max_workers: syntax::integer::<i64>(max_workers, -1, u32::MAX.into())?.try_into().ok(),
    })
}
