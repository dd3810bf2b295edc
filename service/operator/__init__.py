"""What operators read and change: the routes, and the page that uses them."""

from fastapi import APIRouter

from service.operator import bounds, costs, page, readings

router = APIRouter()
for part in (readings, bounds, costs, page):
    router.include_router(part.router)
