mod false_replies;
mod noise;
