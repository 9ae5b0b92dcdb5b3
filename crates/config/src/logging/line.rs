//! Renders an event as one line, in which users' text cannot forge another or steer a terminal.

use std::fmt;

use scaler_protocol::printable;
use serde_json::Value;
use tracing::{
    Event, Level,
    field::{Field, Visit},
};
use tracing_subscriber::fmt::{
    format::Writer,
    time::{FormatTime, SystemTime},
};

use crate::{LogFormat, LogLevel};

impl LogFormat {
    /// A message as a line of the log, dated now, for a process that writes its own.
    pub fn line(self, level: LogLevel, component: &str, message: &str) -> String {
        compose(Fields { message: message.into(), others: Vec::new() }, level, component, self)
    }
}

pub(super) fn render(event: &Event<'_>, component: &str, format: LogFormat) -> String {
    let mut fields = Fields::default();
    event.record(&mut fields);
    let level = match *event.metadata().level() {
        Level::ERROR => LogLevel::Error,
        Level::WARN => LogLevel::Warning,
        Level::INFO => LogLevel::Info,
        _ => LogLevel::Debug,
    };
    compose(fields, level, component, format)
}

fn compose(fields: Fields, level: LogLevel, component: &str, format: LogFormat) -> String {
    let mut time = String::new();
    // Writing to a string cannot fail.
    let _ = SystemTime.format_time(&mut Writer::new(&mut time));
    let line = match format {
        LogFormat::Text => {
            let others: String = fields.others.iter().map(|(name, value)| text_pair(name, value)).collect();
            printable(&format!("{time} {level} {component}: {}{others}", fields.message))
        }
        LogFormat::Json => {
            let fixed = [
                ("timestamp", time),
                ("level", level.to_string()),
                ("component", component.into()),
                ("message", fields.message),
            ]
            .map(|(name, text)| (name, Value::from(text)));
            let others = fields.others.iter().map(|(name, value)| {
                let taken = fixed.iter().any(|(fixed, _)| fixed == name);
                json_pair(&format!("{name}{}", if taken { "_" } else { "" }), value)
            });
            let pairs: Vec<_> = fixed.iter().map(|(name, value)| json_pair(name, value)).chain(others).collect();
            format!("{{{}}}", pairs.join(","))
        }
    };
    line + "\n"
}

fn text_pair(name: &str, value: &Value) -> String {
    match value {
        Value::String(text) if !text.is_empty() && !text.contains([' ', '"']) => format!(" {name}={text}"),
        _ => format!(" {name}={value}"),
    }
}

/// JSON itself escapes only the control characters below the space.
fn json_pair(name: &str, value: &Value) -> String {
    let pair = format!("{}:{value}", Value::from(name));
    if printable(&pair) == pair {
        return pair;
    }
    let escape = |unit: u16| match u8::try_from(unit) {
        Ok(byte @ b' '..=b'~') => char::from(byte).to_string(),
        _ => format!("\\u{unit:04x}"),
    };
    pair.encode_utf16().map(escape).collect()
}

#[derive(Default)]
struct Fields {
    message: String,
    others: Vec<(&'static str, Value)>,
}

impl Fields {
    fn add(&mut self, field: &Field, value: impl Into<Value>) {
        match (field.name(), value.into()) {
            ("message", Value::String(message)) => self.message = message,
            other => self.others.push(other),
        }
    }
}

impl Visit for Fields {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.add(field, format!("{value:?}"));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.add(field, value);
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.add(field, value);
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.add(field, value);
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.add(field, value);
    }

    fn record_f64(&mut self, field: &Field, value: f64) {
        self.add(field, value);
    }
}
