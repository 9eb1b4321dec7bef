"""Made-up events in the layouts of well-known public files.

A layout is a header, a pattern for a row, and the graph: "one" set of nodes or "two" sides that are both
numbered from 1. In a pattern, `u`, `v` and `t` are the event; the other fields are in `fields`.
"""

import datetime as dt
import random
from typing import NamedTuple

START = 1_600_000_020


class Layout(NamedTuple):
    header: str
    row: str
    graph: str = "one"
    order: str = "time"  #: Or "source", or "none".
    flags: str = ""  #: The flags that the reader may ask for, or warn about.
    step: int = 1  #: The resolution of the times, in seconds.


def events(rng, graph, count=600, nodes=40, order="time", loops=False, plain=False):
    """Skewed activity. In one set of nodes, some events are answered. `plain` makes all uniform."""
    sizes = (nodes, nodes if graph == "one" else rng.choice([nodes // 2 + 1, nodes * 3 // 2, nodes * 4]))
    pools = [rng.sample(range(1, size + 1), size) for size in sizes]
    pools[1] = pools[graph != "one"]
    rows, t = [], START
    while len(rows) < count:
        u, v = (pool[int(len(pool) * rng.random() ** (1 if plain else 1.7))] for pool in pools)
        if graph == "one" and rows and not plain and rng.random() < 0.25:
            v, u, _ = rng.choice(rows)
        if u != v or loops or graph != "one":
            t += 60 * rng.randrange(1, 600)
            rows.append((u, v, t))
    if order == "none":
        rng.shuffle(rows)
    return sorted(rows, key=lambda row: (row[0], -row[2])) if order == "source" else rows


def fields(rng, number, u, v, t):
    return {
        "u": u,
        "v": v,
        "t": t,
        "n": number,
        "ticks": t - START,
        "late": t + 900,
        "d": dt.datetime.fromtimestamp(t, dt.UTC),
        "end": dt.datetime.fromtimestamp(t + rng.randrange(60, 4000), dt.UTC),
        "r": rng.randint(1, 5),
        "bit": rng.randint(0, 1),
        "signed": rng.randint(-10, 10),
        "k": rng.randint(1, 300),
        "x": round(rng.uniform(-90, 90), 5),
        "y": round(rng.uniform(0, 500), 2),
        "word": rng.choice(["web", "app", "mail"]),
        "hash": f"0x{rng.getrandbits(64):016x}",
    }


def text_of(layout, seed=0):
    """The file, and its events."""
    rng = random.Random(seed)
    rows = events(rng, layout.graph, order=layout.order)
    lines = [layout.row.format(**fields(rng, number, *row)) for number, row in enumerate(rows)]
    return "\n".join([layout.header, *lines]).lstrip("\n") + "\n", rows


ISO = "{d:%Y-%m-%d %H:%M:%S}"
DAY = 86400
LAYOUTS = {
    "snap": Layout("", "{u} {v} {t}"),
    "snap unsorted": Layout("", "{u} {v} {t}", order="none"),
    "snap email": Layout("", "{u} {v} {ticks}", order="none"),
    "snap by source": Layout("", "{u} {v} {ticks}", order="source"),
    "snap bitcoin": Layout("", "{u},{v},{signed},{t}", order="source"),
    "snap weighted": Layout("", "{u} {v} {k} {t}"),
    "snap reddit": Layout(
        "SOURCE_SUBREDDIT\tTARGET_SUBREDDIT\tPOST_ID\tTIMESTAMP\tLINK_SENTIMENT\tPROPERTIES",
        "s{u}\ts{v}\t{hash}\t" + ISO + "\t{bit}\t{x},{y},{r}",
    ),
    "snap higgs": Layout("", "{u} {v} {t} {word}"),
    "snap mooc": Layout(
        "ACTIONID\tUSERID\tTARGETID\tTIMESTAMP", "{n}\t{u}\t{v}\t{ticks}.0", "two", flags="--bipartite"
    ),
    "konect": Layout("% asym positive\n% 600 40 40", "{u} {v} {k} {t}"),
    "konect bipartite": Layout("% bip unweighted", "{u}\t{v}\t1\t{t}", "two", "source"),
    "movielens 100k": Layout("", "{u}\t{v}\t{r}\t{t}", "two", "none", "--bipartite"),
    "movielens 1m": Layout("", "{u}::{v}::{r}::{t}", "two", "source", "--bipartite"),
    "movielens latest": Layout("userId,movieId,rating,timestamp", "{u},{v},{r}.5,{t}", "two", "source"),
    "movielens tags": Layout("userId,movieId,tag,timestamp", "{u},{v},tag{k},{t}", "two", "source"),
    "amazon": Layout("", "A{u},B0{v},{r}.0,{t}", "two", "source"),
    "amazon json": Layout(
        "",
        '{{"overall": {r}.0, "reviewerID": "A{u}", "asin": "B{v}", "reviewerName": "N{u}", '
        '"unixReviewTime": {t}, "reviewTime": "{d:%m %d, %Y}"}}',
        "two",
    ),
    "yelp": Layout("review_id,user_id,business_id,stars,date", "{hash},{u},{v},{r}," + ISO, "two", "none"),
    "last.fm 1k": Layout(
        "", "user_{u}\t{d:%Y-%m-%dT%H:%M:%SZ}\ta{v}\tArtist {v}\t{hash}\tTrack {k}", "two", "source", "--dst"
    ),
    "last.fm tags": Layout(
        "userID\tartistID\ttagID\tday\tmonth\tyear",
        "{u}\t{v}\t{k}\t{d.day}\t{d.month}\t{d.year}",
        "two",
        "source",
        "--dst",
        DAY,
    ),
    "gowalla": Layout("", "{u}\t{d:%Y-%m-%dT%H:%M:%SZ}\t{x}\t{y}\t{v}", "two", "source", "--bipartite"),
    "gowalla with names": Layout(
        "user\tcheck-in time\tlatitude\tlongitude\tlocation id",
        "{u}\t{d:%Y-%m-%dT%H:%M:%SZ}\t{x}\t{y}\t{v}",
        "two",
        "source",
    ),
    "foursquare": Layout(
        "userId,venueId,venueCategoryId,latitude,longitude,timezoneOffset,utcTimestamp",
        "{u},{v},{k},{x},{y},-240,{d:%a %b %d %H:%M:%S +0000 %Y}",
        "two",
    ),
    "sociopatterns": Layout("", "{ticks} {u} {v}"),
    "sociopatterns classes": Layout("", "{ticks}\t{u}\t{v}\t{word}\t{word}"),
    "sociopatterns unix": Layout("", "{t} {u} {v} {word} {word}"),
    "sociopatterns with names": Layout("t i j", "{ticks} {u} {v}"),
    "copenhagen": Layout("# timestamp,user_a,user_b,rssi", "{ticks},{u},{v},{signed}"),
    "recbole": Layout(
        "user_id:token\tartist_id:token\tweight:float\ttimestamp:float", "{u}\t{v}\t{k}\t{t}", "two"
    ),
    "jodie": Layout(
        "user_id,item_id,timestamp,state_label,comma_separated_list_of_features",
        "{u},{v},{ticks}.0,0,{x},{y}",
        "two",
    ),
    "dyglib": Layout(",u,i,ts,label,idx", "{n},{u},{v},{ticks}.0,0,{n}"),
    "taobao": Layout("", "{u},{v},{k},{word},{t}", "two", "source", "--dst --bipartite"),
    "retailrocket": Layout("timestamp,visitorid,event,itemid,transactionid", "{t}000,{u},{word},{v},", "two"),
    "online retail": Layout(
        "InvoiceNo,StockCode,Description,Quantity,InvoiceDate,UnitPrice,CustomerID,Country",
        "{k},{v},Thing {v},{r},{d:%m/%d/%Y %H:%M},{y},{u}.0,{word}",
        "two",
    ),
    "h&m": Layout(
        "t_dat,customer_id,article_id,price,sales_channel_id",
        "{d:%Y-%m-%d},{u},{v},{y},{bit}",
        "two",
        step=DAY,
    ),
    "kkbox": Layout("user_id,anime_id,time,target", "{u},{v},{t},{bit}", "two", flags="--dst"),
    "clicks": Layout("source,visitor_id,item_id,time", "{word},{u},{v},{t}", "two", flags="--src"),
    "nycflights": Layout(
        "year,month,day,dep_time,carrier,tailnum,origin,dest,hour,minute",
        "{d.year},{d.month},{d.day},{k},{word},N{k},A{u},A{v},{d.hour},{d.minute}",
    ),
    "bts": Layout(
        "YEAR,MONTH,DAY_OF_MONTH,DAY_OF_WEEK,ORIGIN_AIRPORT_ID,DEST_AIRPORT_ID,DEP_DELAY",
        "{d.year},{d.month},{d.day},{r},{u},{v},{signed}",
        step=DAY,
    ),
    "flights without a header": Layout("", "{d.year},{d.month},{d.day},A{u},A{v}", step=DAY),
    "flights without a year": Layout("month,day,origin,dest", "{d.month},{d.day},A{u},A{v}", flags="--time"),
    "opensky": Layout(
        "callsign,origin,destination,firstseen,lastseen,day",
        "C{k},A{u},A{v}," + ISO + ",{end},{d:%Y-%m-%d}",
        step=DAY,
    ),
    "citi bike": Layout(
        "tripduration,starttime,stoptime,start station id,start station name,start station latitude,"
        "end station id,end station name,end station latitude,bikeid,usertype,birth year",
        "{k}," + ISO + ",{end:%Y-%m-%d %H:%M:%S},{u},St {u},{x},{v},St {v},{x},{k},{word},198{r}",
    ),
    "divvy": Layout(
        "ride_id,started_at,ended_at,start_station_name,start_station_id,end_station_name,end_station_id,start_lat,end_lat",
        "{hash}," + ISO + ",{end:%Y-%m-%d %H:%M:%S},St {u},{u},St {v},{v},{x},{x}",
        order="none",
    ),
    "london bikes": Layout(
        "Rental Id,Duration,Bike Id,End Date,EndStation Id,Start Date,StartStation Id",
        "{n},{k},{k},{end:%d/%m/%Y %H:%M},{v},{d:%d/%m/%Y %H:%M},{u}",
    ),
    "taxi": Layout(
        "VendorID,tpep_pickup_datetime,tpep_dropoff_datetime,trip_distance,PULocationID,DOLocationID",
        "{bit}," + ISO + ",{end:%Y-%m-%d %H:%M:%S},{y},{u},{v}",
    ),
    "lap times": Layout("from,to,time,start_date", "{u},{v},{y}," + ISO, flags="--time"),
    "ethereum": Layout(
        "hash,nonce,block_number,from_address,to_address,value,block_timestamp",
        "{hash},{k},{n},0x{u:040x},0x{v:040x},{k}000000000000000000,{t}",
    ),
    "etherscan": Layout(
        "Txhash,Blockno,UnixTimestamp,DateTime,From,To,Value",
        "{hash},{n},{t}," + ISO + ",0x{u:x},0x{v:x},{y}",
    ),
    "paysim": Layout(
        "step,type,amount,nameOrig,oldbalanceOrg,nameDest,isFraud", "{ticks},{word},{y},C{u},{y},C{v},{bit}"
    ),
    "tennis": Layout(
        "tourney_date,winner_id,winner_name,winner_age,loser_id,loser_name,loser_age",
        "{d:%Y%m%d},{u},P{u},{y},{v},P{v},{y}",
        step=DAY,
    ),
    "friends": Layout("user_id,friend_id,time", "{u},{v},{t}"),
    "unknown things": Layout("user_id,gadget_id,rating,time", "{u},{v},{r},{t}", "two", flags="--bipartite"),
    "unknown names": Layout("von,an,zeit", "{u},{v},{t}", flags="--src --dst"),
    "two sides as src and dst": Layout("src,dst,time", "{u},{v},{t}", "two", flags="--bipartite"),
    "a small side after an amount": Layout("", "{y},{t},{k},{u},{r}", "two", flags="--dst"),
    "numbered extras": Layout("x1,x2,user,product,time", "{k},{k},{u},{v},{t}", "two"),
}
