//! The TOML of a scenario file, and the checks on its values.

use std::collections::BTreeSet;
use std::ops::Range;
use std::str::FromStr;

use ratecast_proto::text::printable;
use ratecast_proto::units::{Rate, UnitError};
use serde::Deserialize;
use toml::{Spanned, Value};

use super::{ParseError, Scenario, ScenarioPeer};

/// More than any run or plan can use. It keeps a mistyped `count` from filling memory.
const MAX_PEERS: usize = 100_000;
/// As long as a host name can be.
const MAX_NAME_LEN: usize = 253;

/// Whether an `up` may be left out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Uplinks {
    Optional,
    Required,
}

/// A value of any type, so that a wrong type gets a message in the file's own terms.
type Field = Option<Spanned<Value>>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Document {
    size: Field,
    source: Option<Spanned<Source>>,
    #[serde(default)]
    peers: Vec<Spanned<Group>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [source] table")]
struct Source {
    up: Field,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[peers]] table")]
struct Group {
    name: Field,
    count: Field,
    up: Field,
    down: Field,
    weight: Field,
}

pub(super) fn parse(text: &str, uplinks: Uplinks) -> Result<Scenario, ParseError> {
    let reader = Reader { text, uplinks };
    let document: Document = toml::from_str(text).map_err(|error| reader.syntax_error(&error))?;

    let size =
        document.size.ok_or_else(|| reader.error(0..0, "there is no size: start with size = \"48MB\""))?;
    let size = reader.quantity("size", &size)?;

    let source_span = document.source.as_ref().map_or(0..0, Spanned::span);
    let source_up = document.source.and_then(|source| source.into_inner().up);
    let source_up = match source_up {
        Some(up) => Some(reader.positive_rate("the source's up", &up)?),
        None => reader.missing_uplink("[source]", source_span)?,
    };

    let mut peers = Vec::new();
    let mut names = BTreeSet::new();
    for group in &document.peers {
        for peer in reader.group(group, MAX_PEERS - peers.len())? {
            if !names.insert(peer.name.clone()) {
                let span = group.get_ref().name.as_ref().map_or(group.span(), Spanned::span);
                return Err(reader.error(span, format!("there is already a peer named {:?}", peer.name)));
            }
            peers.push(peer);
        }
    }
    let Some(last) = document.peers.last() else {
        let end = text.trim_end().len();
        return Err(reader.error(end..end, "there are no peers: add a [[peers]] table with a name"));
    };
    if peers.iter().all(|peer| peer.weight == 0.0) {
        let span = last.get_ref().weight.as_ref().map_or(last.span(), Spanned::span);
        return Err(reader.error(span, "every peer has weight 0, so nobody would be waited for"));
    }
    Ok(Scenario { size, source_up, peers })
}

struct Reader<'a> {
    text: &'a str,
    uplinks: Uplinks,
}

impl Reader<'_> {
    fn group(&self, table: &Spanned<Group>, room: usize) -> Result<Vec<ScenarioPeer>, ParseError> {
        let group = table.get_ref();
        let name = group
            .name
            .as_ref()
            .ok_or_else(|| self.error(table.span(), "this [[peers]] table has no name"))?;
        let name = self.name(name)?;
        let up = match &group.up {
            Some(up) => Some(self.quantity("up", up)?),
            None => self.missing_uplink(&format!("{name:?}"), table.span())?,
        };
        let down = group.down.as_ref().map(|down| self.positive_rate("down", down)).transpose()?;
        let weight = group.weight.as_ref().map_or(Ok(1.0), |weight| self.weight(weight))?;
        let count = group.count.as_ref().map(|count| self.count(count)).transpose()?;
        if count.unwrap_or(1) > room {
            let span = group.count.as_ref().map_or(table.span(), Spanned::span);
            return Err(self.error(span, format!("a scenario can have at most {MAX_PEERS} peers")));
        }
        let peer = |name| ScenarioPeer { name, up, down, weight };
        Ok(match count {
            Some(count) => (1..=count).map(|number| peer(format!("{name}-{number}"))).collect(),
            None => vec![peer(name.to_owned())],
        })
    }

    fn name<'v>(&self, value: &'v Spanned<Value>) -> Result<&'v str, ParseError> {
        let problem = match value.get_ref().as_str().map(str::trim) {
            None => "name must be text in quotes".to_owned(),
            Some("") => "name is empty".to_owned(),
            Some(name) if name.len() > MAX_NAME_LEN => format!("name is longer than {MAX_NAME_LEN} bytes"),
            Some(name) if name.contains('\u{fffd}') => {
                "name is not valid text: save the file as UTF-8".to_owned()
            }
            Some(name) => return Ok(name),
        };
        Err(self.error(value.span(), problem))
    }

    fn count(&self, value: &Spanned<Value>) -> Result<usize, ParseError> {
        let count = value.get_ref().as_integer().and_then(|count| usize::try_from(count).ok());
        count
            .filter(|&count| count > 0)
            .ok_or_else(|| self.error(value.span(), "count must be a whole number from 1 up, without quotes"))
    }

    fn weight(&self, value: &Spanned<Value>) -> Result<f64, ParseError> {
        let weight = value.get_ref().as_float().or(value.get_ref().as_integer().map(|whole| whole as f64));
        let weight = weight.filter(|weight| (0.0..f64::INFINITY).contains(weight)).map(f64::abs);
        weight.ok_or_else(|| self.error(value.span(), "weight must be a number from 0 up, without quotes"))
    }

    fn quantity<T: FromStr<Err = UnitError>>(
        &self,
        key: &str,
        value: &Spanned<Value>,
    ) -> Result<T, ParseError> {
        let parsed = match value.get_ref() {
            Value::String(text) => text.parse(),
            Value::Integer(number) => number.to_string().parse(),
            Value::Float(number) => number.to_string().parse(),
            _ => {
                return Err(
                    self.error(value.span(), format!("{key} must be a number and its unit, in quotes"))
                );
            }
        };
        parsed.map_err(|error| self.error(value.span(), format!("{key}: {error}")))
    }

    fn positive_rate(&self, key: &str, value: &Spanned<Value>) -> Result<Rate, ParseError> {
        let rate: Rate = self.quantity(key, value)?;
        if rate.bits_per_second() == 0 {
            return Err(self.error(value.span(), format!("{key} is 0, so the file could never arrive")));
        }
        Ok(rate)
    }

    fn missing_uplink(&self, owner: &str, table: Range<usize>) -> Result<Option<Rate>, ParseError> {
        match self.uplinks {
            Uplinks::Optional => Ok(None),
            Uplinks::Required => Err(self
                .error(table, format!("{owner} has no up, and a plan needs it: add up = \"100mbit\", say"))),
        }
    }

    fn syntax_error(&self, error: &toml::de::Error) -> ParseError {
        let span = error.span().unwrap_or(0..0);
        let line = self.text.lines().nth(self.line(&span) - 1).unwrap_or_default();
        if line.contains(['\0', '\u{fffd}']) {
            return self.error(span, "this is not valid text: save the file as UTF-8");
        }
        if self.text.get(span.start..).is_some_and(|rest| rest.starts_with('\u{a0}')) {
            return self.error(span, "there is a no-break space here: type a plain one instead");
        }
        // The parser's message can quote a key, which may hold anything.
        let message: String = error.message().chars().take(200).collect();
        let message = match message.as_str() {
            "invalid type: map, expected a sequence" => "write [[peers]], with two brackets".to_owned(),
            _ => printable(message.replace("unknown field", "unknown key")),
        };
        self.error(
            span,
            format!("{message}, in `{}`", printable(line.trim().chars().take(60).collect::<String>())),
        )
    }

    fn error(&self, span: Range<usize>, message: impl Into<String>) -> ParseError {
        ParseError { line: self.line(&span), message: message.into() }
    }

    fn line(&self, span: &Range<usize>) -> usize {
        1 + self.text.bytes().take(span.start).filter(|&byte| byte == b'\n').count()
    }
}
