//! Reads a TOML file into sections whose entries remember their lines.

use std::{ops::Range, path::Path};

use scaler_protocol::Address;
use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

use super::{
    Component, ManagerType, Origin, Settings,
    syntax::{Shape, canonical},
};
use crate::{
    COMPONENTS, Error, encoding,
    error::{alternatives, quoted},
};

pub(crate) struct Document {
    pub label: String,
    tables: Vec<Table>,
}

/// A section, or one table of an array of them.
pub(crate) struct Table {
    component: &'static Component,
    pub place: String,
    entries: Vec<Entry>,
}

struct Entry {
    /// In canonical form.
    key: String,
    place: String,
    value: Value,
}

enum Value {
    Text(String),
    Number(String),
    Boolean(bool),
    Array(Vec<Value>),
    Table(Vec<(String, Value)>),
    Date,
}

/// Turns offsets into places.
struct Lines<'a> {
    label: &'a str,
    ends: Vec<usize>,
}

impl Lines<'_> {
    fn place(&self, span: Range<usize>) -> String {
        format!("{}, line {}", self.label, self.ends.partition_point(|end| *end < span.start) + 1)
    }
}

impl Document {
    pub fn read(path: &Path) -> Result<Self, Error> {
        Self::parse(&path.display().to_string(), &encoding::read_text(path)?)
    }

    pub fn parse(label: &str, text: &str) -> Result<Self, Error> {
        let text = encoding::normalized(text);
        let lines = Lines { label, ends: text.match_indices('\n').map(|(end, _)| end).collect() };
        let root = DeTable::parse(&text).map_err(|error| {
            let span = error.span().unwrap_or_default();
            syntax_error(&text, span.start, error.message()).at(lines.place(span))
        })?;
        let mut document = Self { label: label.into(), tables: Vec::new() };
        for (name, value) in in_order(root.get_ref()) {
            document.add_section(name, value, &lines)?;
        }
        Ok(document)
    }

    pub fn tables(&self, component: &Component) -> impl Iterator<Item = &Table> {
        self.tables.iter().filter(|table| table.component.section == component.section)
    }

    /// An address in another section, if it is there and valid.
    pub fn address(&self, component: &Component, key: &str) -> Option<(Address, Origin)> {
        let table = self.tables(component).next()?;
        Some((table.text(key)?.parse().ok()?, Origin::File(table.entry(key)?.place.clone())))
    }

    fn add_section(&mut self, name: Spanned<&str>, value: &Spanned<DeValue>, lines: &Lines) -> Result<(), Error> {
        let (place, name) = (lines.place(name.span()), *name.get_ref());
        let items = value.get_ref().as_array().map_or(std::slice::from_ref(value), |array| array);
        let tables: Option<Vec<_>> = items.iter().map(|item| Some((item.span(), item.get_ref().as_table()?))).collect();
        let Some(tables) = tables else {
            return Err(Error::new(format_args!("{} is outside any section", quoted(name)))
                .at(place)
                .hint(format_args!("put it under {}", headers())));
        };
        let Some(component) = COMPONENTS.iter().find(|component| component.section == canonical(name)) else {
            return Err(Error::new(format_args!("unknown section {}", quoted(name)))
                .at(place)
                .hint(format_args!("use {}", headers()))
                .suggest(&canonical(name), COMPONENTS.iter().map(|component| component.section)));
        };
        for (span, table) in tables {
            let place = lines.place(span);
            if component.types.is_empty() && self.tables(component).next().is_some() {
                let cause = format!("there is a second {}", component.header());
                return Err(Error::new(cause).at(place).hint("keep one, or give each its own file"));
            }
            let entries = in_order(table).into_iter().map(|(key, value)| Entry {
                key: canonical(key.get_ref()),
                place: lines.place(key.span()),
                value: Value::new(value.get_ref()),
            });
            self.tables.push(Table { component, place, entries: entries.collect() });
        }
        Ok(())
    }
}

impl Table {
    pub fn text(&self, key: &str) -> Option<&str> {
        match &self.entry(key)?.value {
            Value::Text(text) => Some(text.trim()),
            _ => None,
        }
    }

    /// What its `type` names, if its component has types.
    pub fn manager_type(&self) -> Result<Option<&'static ManagerType>, Error> {
        if self.component.types.is_empty() {
            return Ok(None);
        }
        let Some((entry, name)) = self.entry("type").zip(self.text("type")) else {
            let names = alternatives(self.component.types.iter().map(|manager_type| quoted(manager_type.name)));
            return Err(Error::new(format_args!("{} does not name its type", self.component.header()))
                .at(&self.place)
                .hint(format_args!("add `type = \"…\"`, with {names}")));
        };
        self.component.find_type(name).map(Some).map_err(|error| error.at("invalid `type`").at(&entry.place))
    }

    /// Offers each of its entries.
    pub fn apply(&self, settings: &mut Settings) -> Result<(), Error> {
        settings.origin = Origin::File(self.place.clone());
        let mut seen = Vec::new();
        for Entry { key: name, place, value } in &self.entries {
            let mut definitions = settings.definitions.iter();
            let (key, shape) = match definitions.find(|known| known.key == name || known.aliases.contains(&&**name)) {
                Some(definition) => (definition.key, definition.shape),
                None if name == "type" && settings.manager_type.is_some() => ("type", Shape::Text),
                None => return Err(self.unknown_key(name, settings).at(place)),
            };
            if seen.contains(&key) {
                let cause = format!("`{key}` is set twice in {}, under two spellings", self.component.header());
                return Err(Error::new(cause).at(place).hint("remove one"));
            }
            seen.push(key);
            let texts = value.texts(shape).ok_or_else(|| value.mismatch(key, shape).at(place))?;
            settings.offer(key, texts, Origin::File(place.clone()));
        }
        Ok(())
    }

    fn entry(&self, key: &str) -> Option<&Entry> {
        self.entries.iter().find(|entry| entry.key == key)
    }

    fn unknown_key(&self, key: &str, settings: &Settings) -> Error {
        let error = Error::new(format_args!("unknown key {} in {}", quoted(key), self.component.header()));
        let owns = |component: &&&Component| (component.options)().iter().any(|definition| definition.key == key);
        let owners: Vec<_> = COMPONENTS.iter().filter(owns).map(|component| component.header()).collect();
        if !owners.is_empty() {
            return error.hint(format_args!("it belongs in {}", alternatives(owners)));
        }
        let type_name = settings.manager_type.map_or(String::new(), |manager_type| format!(" {}", manager_type.name));
        error
            .hint(format_args!("keys are the long flags of `{}{type_name} -h`", self.component.command))
            .suggest(key, settings.definitions.iter().map(|definition| definition.key))
    }
}

impl Value {
    fn new(value: &DeValue) -> Self {
        match value {
            DeValue::String(text) => Self::Text(text.to_string()),
            DeValue::Integer(integer) => Self::Number(
                i128::from_str_radix(integer.as_str(), integer.radix())
                    .map_or_else(|_| integer.to_string(), |number| number.to_string()),
            ),
            DeValue::Float(float) => Self::Number(float.as_str().into()),
            DeValue::Boolean(boolean) => Self::Boolean(*boolean),
            DeValue::Datetime(_) => Self::Date,
            DeValue::Array(items) => Self::Array(items.iter().map(|item| Self::new(item.get_ref())).collect()),
            DeValue::Table(table) => Self::Table(Vec::from_iter(
                in_order(table).iter().map(|(key, value)| (key.get_ref().to_string(), Self::new(value.get_ref()))),
            )),
        }
    }

    /// What a command line would say, if the value suits the shape.
    fn texts(&self, shape: Shape) -> Option<Vec<String>> {
        let text = match (self, shape) {
            (Self::Text(text), _) | (Self::Number(text), Shape::Number) => text.clone(),
            (Self::Boolean(boolean), Shape::Switch) => boolean.to_string(),
            (Self::Array(items), Shape::List) => {
                return items.iter().map(|item| item.texts(Shape::Text)?.pop()).collect();
            }
            (Self::Array(_), Shape::Pairs) => self.texts(Shape::List)?.join(","),
            (Self::Table(pairs), Shape::Pairs) => {
                let pair =
                    |(name, amount): &(String, Self)| Some(format!("{name}={}", amount.texts(Shape::Number)?.pop()?));
                pairs.iter().map(pair).collect::<Option<Vec<_>>>()?.join(",")
            }
            _ => return None,
        };
        Some(vec![text])
    }

    fn mismatch(&self, key: &str, shape: Shape) -> Error {
        let found = match (self, shape) {
            (Self::Array(_), Shape::List | Shape::Pairs) => "an array of other values",
            (Self::Table(_), Shape::Pairs) => "a table of other values",
            (Self::Text(_), _) => "a string",
            (Self::Number(_), _) => "a number",
            (Self::Boolean(_), _) => "a boolean",
            (Self::Array(_), _) => "an array",
            (Self::Table(_), _) => "a table",
            (Self::Date, _) => "a date",
        };
        let (expected, example) = match shape {
            Shape::Text => ("a string", "\"…\""),
            Shape::Number => ("a number", "4"),
            Shape::Switch => ("true or false", "true"),
            Shape::List => ("an array of strings", "[\"…\", \"…\"]"),
            Shape::Pairs => ("names with amounts", "\"gpu=2,cpu=8\""),
        };
        Error::new(format_args!("`{key}` must be {expected}, not {found}"))
            .hint(format_args!("write it like `{key} = {example}`"))
    }
}

/// A table's entries as the file lists them.
fn in_order<'a, 'i>(table: &'a DeTable<'i>) -> Vec<(Spanned<&'a str>, &'a Spanned<DeValue<'i>>)> {
    let mut entries: Vec<_> =
        table.iter().map(|(key, value)| (Spanned::new(key.span(), key.get_ref().as_ref()), value)).collect();
    entries.sort_by_key(|(key, _)| key.span().start);
    entries
}

fn headers() -> String {
    alternatives(COMPONENTS.iter().map(|component| component.header()))
}

fn syntax_error(text: &str, offset: usize, message: &str) -> Error {
    let start = text.get(..offset).and_then(|before| before.rfind('\n')).map_or(0, |end| end + 1);
    let line = text[start..].lines().next().unwrap_or_default();
    let value = line.split_once('=').map_or("", |(_, value)| value.split('#').next().unwrap_or_default().trim());
    let invalid = |cause: &str| Error::new(format_args!("this is not valid TOML: {cause}"));
    let hint = if message.contains("duplicate") {
        "a key or a [section] may appear once; each manager is a [[worker_manager]], with two brackets"
    } else if line.contains(['“', '”', '‘', '’']) {
        "replace the curly quotes with straight ones"
    } else if line.contains(|character: char| character.is_whitespace() && !character.is_ascii()) {
        "replace the no-break or other special space with an ordinary one"
    } else if ["True", "TRUE", "False", "FALSE"].contains(&value) {
        "write `true` and `false` in lower case"
    } else if value.starts_with(|first: char| first.is_alphabetic() || first == '/')
        && !value.contains(['"', '\''])
        && value.parse::<bool>().is_err()
    {
        // The parser guesses from the first letter, and so takes `tcp://…` for a misspelt `true`.
        return invalid(&format!("{} is not in quotes", quoted(value))).hint("put text between double quotes");
    } else if line.contains('\\') {
        "a backslash starts an escape between double quotes; use single quotes"
    } else {
        "write each line like `key = \"text\"`, `key = 4`, `key = true` or `[section]`"
    };
    invalid(message).hint(hint)
}
